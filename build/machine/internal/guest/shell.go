//go:build linux

package guest

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"
)

const sshAddress = "127.0.0.1:2222"

// User is an account on the guest.
type User string

const (
	// Root is for a test's own set-up, and for looking.
	Root User = "root"
	// Pi is an administrator, who has sudo.
	Pi User = "pi"
)

// AwaitLogin returns once the guest takes logins. Its other services may still be starting.
func (m *Machine) AwaitLogin() {
	m.t.Helper()
	m.await("the login prompt", func() bool { return strings.Contains(m.console(), " login: ") })
	m.awaitShell()
}

func (m *Machine) awaitShell() {
	m.t.Helper()
	m.await("a login", func() bool {
		_, err := m.login(Root)
		if err != nil {
			time.Sleep(time.Second) // each attempt costs the guest time
		}
		return err == nil
	})
}

func (m *Machine) login(user User) (*ssh.Client, error) {
	if client := m.logins[user]; client != nil {
		return client, nil
	}
	conn, err := net.Dial("tcp", sshAddress)
	if err != nil {
		return nil, err
	}
	_ = conn.SetDeadline(time.Now().Add(Patience / 4)) // QEMU accepts even for a guest that is not there
	secured, channels, requests, err := ssh.NewClientConn(conn, sshAddress, &ssh.ClientConfig{
		Config: ssh.Config{ // the quickest to emulate
			KeyExchanges: []string{ssh.KeyExchangeCurve25519},
			Ciphers:      []string{ssh.CipherChaCha20Poly1305},
		},
		HostKeyAlgorithms: []string{ssh.KeyAlgoED25519},
		User:              string(user),
		HostKeyCallback:   ssh.InsecureIgnoreHostKey(), //nolint:gosec // nothing else lives in this network namespace
	})
	if err != nil {
		return nil, err
	}
	_ = conn.SetDeadline(time.Time{})
	if m.logins == nil {
		m.logins = map[User]*ssh.Client{}
	}
	m.logins[user] = ssh.NewClient(secured, channels, requests)
	return m.logins[user], nil
}

func (m *Machine) logOut() {
	for _, client := range m.logins {
		client.Close()
	}
	m.logins = nil
}

// run returns standard output, and puts standard error into the error.
func (m *Machine) run(user User, script string, input io.Reader) (string, error) {
	client, err := m.login(user)
	if err != nil {
		return "", err
	}
	defer time.AfterFunc(Patience, func() { client.Close() }).Stop()
	session, err := client.NewSession()
	if err != nil {
		return "", err
	}
	defer session.Close()
	var complaints bytes.Buffer
	session.Stdin, session.Stderr = input, &complaints
	output, err := session.Output("set -e; " + script)
	if err != nil {
		return string(output), fmt.Errorf("%w: %s", err, &complaints)
	}
	return string(output), nil
}

// Try runs a script as root, and returns its standard output. Standard error is in the error.
func (m *Machine) Try(script string) (string, error) { return m.run(Root, script, nil) }

// TryAs is [Machine.Try] in another user's home folder.
func (m *Machine) TryAs(user User, script string) (string, error) { return m.run(user, script, nil) }

// Run is [Machine.Try] for a script that has to succeed.
func (m *Machine) Run(script string) string {
	m.t.Helper()
	return m.RunAs(Root, script)
}

// RunAs runs a script that has to succeed in a user's home folder.
func (m *Machine) RunAs(user User, script string) string {
	m.t.Helper()
	output, err := m.run(user, script, nil)
	if err != nil {
		m.t.Fatalf("%s\n%s\n%v", script, output, err)
	}
	return output
}

// Refused runs a script as root that has to end with the status 1, and returns all that it printed.
func (m *Machine) Refused(script string) string {
	m.t.Helper()
	output, err := m.Try(script)
	if exit, ok := errors.AsType[*ssh.ExitError](err); !ok || exit.ExitStatus() != 1 {
		m.t.Fatalf("%s\n%s\ngot %v, want the status 1", script, output, err)
	}
	return output + err.Error()
}

// Copy puts files into the home folder of [Pi].
func (m *Machine) Copy(paths ...string) {
	m.t.Helper()
	for _, path := range paths {
		content, err := os.ReadFile(path)
		m.check(err)
		_, err = m.run(Pi, fmt.Sprintf("cat >%q", filepath.Base(path)), bytes.NewReader(content))
		m.check(err)
	}
}

// Append adds text to a file, which need not exist.
func (m *Machine) Append(path, text string) {
	m.t.Helper()
	_, err := m.run(Root, fmt.Sprintf("cat >>%q", path), bytes.NewReader([]byte(text)))
	m.check(err)
}

// SetClock does what a time server would.
func (m *Machine) SetClock() {
	m.t.Helper()
	m.Run(fmt.Sprintf("date --set @%d", time.Now().Unix()+1))
}
