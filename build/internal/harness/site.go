//go:build linux

package harness

import (
	"crypto/tls"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"apdugate/agent/client"
	"apdugate/agent/config"
	"apdugate/scenario"
	"apdugate/scenario/sign"
)

// Site is a folder with a development PKI in pki/, in which the parts of an installation are started.
type Site struct {
	T   *testing.T
	Dir string
}

// Run runs a shell command that has to succeed.
func (s Site) Run(script string) string {
	s.T.Helper()
	return Run(s.T, s.Dir, script)
}

// Path returns where a file of the site is.
func (s Site) Path(name string) string { return filepath.Join(s.Dir, name) }

// WriteFile makes a file and its folders.
func WriteFile(path, content string) {
	Must(0, os.MkdirAll(filepath.Dir(path), 0o750))
	Must(0, os.WriteFile(path, []byte(content), 0o600))
}

// Launch starts a command, whose words have no spaces in them.
func (s Site) Launch(command string) *Process {
	s.T.Helper()
	words := strings.Fields(command)
	return Launch(s.T, s.Dir, words[0], words[1:]...)
}

// InventoryName is the file that says who is who at a site.
const InventoryName = "inventory.toml"

// OpenACL is the shipped one for a site without an inventory. It gives every certificate the rights of a gateway
// and a client.
func OpenACL() string { return string(Must(os.ReadFile("../mosquitto/acl"))) }

// ListGateways writes an inventory in which "practice" and "pharmacy" reach these, and "operator" looks after them.
func (s Site) ListGateways(names ...string) {
	inventory := `version = 1
operator = [{name = "operator"}]
client = [{name = "practice", groups = ["site"]}, {name = "pharmacy", groups = ["site"]}]
`
	for _, name := range names {
		inventory += fmt.Sprintf("[[gateway]]\nname = %q\ngroups = ['site']\n", name)
	}
	WriteFile(s.Path(InventoryName), inventory)
}

// StartBroker runs Mosquitto on the shipped configuration, with its CRL switched on. The ACL is that of the site's
// inventory, or else [OpenACL]. It takes pairs of old and new text.
func (s Site) StartBroker(edits ...string) *Process {
	s.T.Helper()
	if _, err := os.Stat(s.Path(InventoryName)); err == nil {
		s.Run("apdugatectl fleet acl --mosquitto pki --inventory " + InventoryName)
	} else {
		WriteFile(s.Path("pki/acl"), OpenACL())
	}
	shipped := string(Must(os.ReadFile("../mosquitto/apdugate.conf")))
	edits = append(edits, "#crlfile", "crlfile", "/etc/mosquitto/apdugate", s.Path("pki"))
	WriteFile(s.Path("mosquitto.conf"), strings.NewReplacer(edits...).Replace("user root\nlog_type all\n"+shipped))
	broker := s.Launch("mosquitto -c mosquitto.conf")
	broker.Await("mosquitto version", "running")
	return broker
}

// StartResponder answers OCSP requests about the signers.
func (s Site) StartResponder() { s.Launch("apdugatectl pki ocsp").Await("answering") }

// AsUser returns the flags with which Mosquitto's clients log in under a name.
func AsUser(name string) string {
	const flags = " -h localhost -p 8883 -q 1 --cafile pki/broker-ca.pem --cert pki/%[1]s.pem --key pki/%[1]s.key"
	return fmt.Sprintf(flags, name)
}

// TLS returns the login of a name.
func (s Site) TLS(name string) *tls.Config {
	login := s.Path("pki/" + name)
	return Must(config.MQTT{CA: s.Path("pki/broker-ca.pem"), Cert: login + ".pem", Key: login + ".key"}.ReadTLS())
}

// Dial connects our Go client to the site's broker.
func (s Site) Dial(name string, timeout time.Duration) *client.Client {
	brokers := []string{"mqtts://localhost"}
	return s.Connect(client.Options{Brokers: brokers, Name: name, TLS: s.TLS(name), Timeout: timeout})
}

// Connect returns a client that lasts until the test ends.
func (s Site) Connect(options client.Options) *client.Client {
	c := Must(client.Dial(s.T.Context(), options))
	s.T.Cleanup(c.Close)
	return c
}

// Signer returns the one that "pki init" made.
func (s Site) Signer() *sign.Signer {
	return Must(sign.Load(s.Path("pki/signer.pem"), s.Path("pki/signer.key")))
}

// Open starts a session with the longest time span.
func (s Site) Open(c *client.Client, target client.Target) *client.Session {
	s.T.Helper()
	session, err := c.Open(s.T.Context(), target, s.Signer(), client.SessionOptions{TimeSpan: scenario.MaxTimeSpan})
	if err != nil {
		s.T.Fatal(err)
	}
	return session
}
