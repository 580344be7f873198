package main

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"time"

	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/text"
	"apdugate/scenario/trust"
)

var usualPorts = map[config.Bus]string{config.SPI: "SPI0.0", config.I2C: "I2C1", config.UART: "/dev/ttyAMA0"}

// configuration leaves out all defaults, so that it stays short.
func (c *enrolCommand) configuration(limits trustLimits) []byte {
	var file bytes.Buffer
	set := func(key, value string) { writeSetting(&file, key, value) }
	setList := func(key string, values ...string) { writeSetting(&file, key, values) }
	file.WriteString("# /usr/share/doc/apdugate/configuration.md has every key. Paths start at this folder.\n")
	set("device", c.Device)
	if proxy := c.Network.settings.Proxy; proxy != "" {
		set("proxy", proxy)
	}
	if path := c.Network.settings.ProxyPasswordFile; path != "" {
		set("proxy_password_file", path)
	}
	if hosts := c.Network.settings.NoProxy; len(hosts) > 0 {
		setList("no_proxy", hosts...)
	}
	file.WriteString("\n[mqtt]\n")
	if setList("brokers", c.Broker...); c.CA != "" {
		set("ca", brokerCAName)
	}
	set("cert", certName)
	set("key", keyName)
	if protocols := c.Network.settings.MQTT.ALPN; len(protocols) > 0 {
		setList("alpn", protocols...)
	}
	file.WriteString("\n[trust]\n")
	setList("anchors", anchorsName)
	limits.writeTo(&file)
	if c.ReleaseKey != "" {
		file.WriteString("\n[update]\n")
		setList("keys", releaseKeyName)
	}
	if c.PN532 != "" {
		file.WriteString("\n[[reader]]\n")
		set("driver", string(config.PN532))
		set("name", "front")
		set("bus", c.PN532)
		set("port", usualPorts[config.Bus(c.PN532)])
	}
	for _, client := range c.Client {
		file.WriteString("\n[[access]]\n")
		set("client", client)
		set("mandant", c.Mandant)
		setList("workplaces", c.Workplace)
	}
	return file.Bytes()
}

func writeSetting[T string | []string](file *bytes.Buffer, key string, value T) {
	quoted, _ := json.Marshal(value) // JSON's strings are TOML's too
	fmt.Fprintf(file, "%s = %s\n", key, quoted)
}

// copies checks the files that the flags name, and returns them as they are to lie in folder.
func (c *enrolCommand) copies(folder string) (files []cli.File, err error) {
	add := func(name string, content []byte, sources ...string) {
		path := filepath.Join(folder, name)
		if len(sources) > 1 || !isSameFile(path, sources[0]) {
			files = append(files, cli.File{Path: path, Mode: 0o644, Content: content})
		}
	}
	anchors, err := c.readAnchors()
	if err != nil {
		return nil, fmt.Errorf("--anchor: %w", err)
	}
	if add(anchorsName, encodeCertificates(anchors), c.Anchor...); c.CA != "" {
		cas, err := certs.Default().For(certs.ServerCA).ReadFiles(c.CA)
		if err != nil {
			return nil, fmt.Errorf("--ca: %w", err)
		}
		add(brokerCAName, encodeCertificates(cas), c.CA)
	}
	if c.ReleaseKey != "" {
		if _, err := (config.Update{Keys: []string{c.ReleaseKey}}).ReadKeys(); err != nil {
			return nil, err
		}
		content, err := text.ReadFile(c.ReleaseKey)
		add(releaseKeyName, content, c.ReleaseKey)
		return files, err
	}
	return files, nil
}

func (c *enrolCommand) readAnchors() ([]*x509.Certificate, error) {
	anchors, err := config.ReadAnchors(certs.Default(), c.Anchor...)
	if err != nil {
		return nil, err
	}
	verifier, err := trust.New(trust.Config{Anchors: anchors})
	if err == nil {
		verifier.Close()
	}
	return anchors, err
}

func isSameFile(a, b string) bool {
	first, firstErr := os.Stat(a)
	second, secondErr := os.Stat(b)
	return firstErr == nil && secondErr == nil && os.SameFile(first, second)
}

// decodeChain reads the certificates of a file that a flag names, which is - for standard input.
func decodeChain(path string, data []byte) ([]*x509.Certificate, error) {
	if path == "-" {
		path = ""
	}
	return certs.Reader{Use: certs.OwnChain, Warn: printWarning}.Decode(path, data)
}

func printWarning(err error) {
	fmt.Fprintf(os.Stderr, "apdugate: warning: %s\n", text.Printable(err.Error()))
}

func encodeCertificates(list []*x509.Certificate) (encoded []byte) {
	for _, cert := range list {
		encoded = append(encoded, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Raw})...)
	}
	return encoded
}

// secretFile is one that only root and the service can read.
func secretFile(path string) cli.File {
	file := cli.File{Path: path, Mode: 0o600}
	if group, err := user.LookupGroup(serviceUser); err == nil && os.Geteuid() == 0 {
		file.Mode = 0o640
		file.Group, _ = strconv.Atoi(group.Gid) // they are numbers on Unix
	}
	return file
}

// isTooOpen reports whether a secret lies where every user can read it.
func isTooOpen(file cli.File) bool {
	info, err := os.Lstat(file.Path)
	return err == nil && info.Mode().IsRegular() && info.Mode()&^file.Mode&0o004 != 0
}

// identityFiles keeps a key that is there, and a request that fits it and the name.
func identityFiles(folder, device string) (keyFile, requestFile cli.File, err error) {
	keyFile = secretFile(filepath.Join(folder, keyName))
	if keyFile.Content, err = text.ReadFile(keyFile.Path); errors.Is(err, fs.ErrNotExist) {
		keyFile.Content, err = newKey()
	}
	if err != nil {
		return keyFile, requestFile, err
	}
	key, err := certs.Default().DecodeKey(keyFile.Path, keyFile.Content)
	if err != nil {
		return keyFile, requestFile, cli.Hint(err, "enrol never replaces a key; remove it if it is of no use")
	}
	requestFile = cli.File{Path: filepath.Join(folder, requestName), Mode: 0o644}
	requestFile.Content, _ = text.ReadFile(requestFile.Path) // there may be none
	if old, err := certs.DecodeRequest(requestFile.Content); err == nil && old.Subject.CommonName == device && certs.Matches(&x509.Certificate{PublicKey: old.PublicKey}, key) {
		return keyFile, requestFile, nil
	}
	der, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{Subject: pkix.Name{CommonName: device}}, key)
	requestFile.Content = pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: der})
	return keyFile, requestFile, err
}

func newKey() ([]byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), err
}

// checkDeviceCertificate lets one pass that is not valid yet, since a new Pi's clock is often behind.
func checkDeviceCertificate(chain []*x509.Certificate, device string) error {
	if len(chain) == 0 {
		return errors.New("this certificate is for another key; have this gateway's own request signed")
	}
	switch cert := chain[0]; {
	case certs.Name(cert) != device:
		return fmt.Errorf("this certificate names %.64q, and the broker's ACL would want %q", certs.Name(cert), device)
	case time.Now().After(cert.NotAfter):
		return fmt.Errorf("this certificate expired on %s", cert.NotAfter.Format(time.DateOnly))
	}
	return nil
}
