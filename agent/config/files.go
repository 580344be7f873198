package config

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"apdugate/scenario/certs"
	"apdugate/scenario/text"
)

// ReadTLS opens the CA, certificate and key files. Without a CA, the system's roots vouch for the broker.
func (m MQTT) ReadTLS() (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: m.ALPN}
	if m.CA != "" {
		cas, err := certs.ReadFiles(m.CA)
		if err != nil {
			return nil, under("the broker's CA", err)
		}
		config.RootCAs = x509.NewCertPool()
		for _, ca := range cas {
			config.RootCAs.AddCert(ca)
		}
	}
	if m.Cert == "" {
		return config, nil
	}
	chain, err := certs.ReadFiles(m.Cert)
	if err != nil {
		return nil, under("the TLS certificate", err)
	}
	key, err := certs.ReadKeyFile(m.Key)
	if err != nil {
		return nil, under("the TLS key", err)
	}
	if !certs.Matches(chain[0], key) {
		return nil, fmt.Errorf("the key %s does not belong to the certificate %s", m.Key, m.Cert)
	}
	identity := tls.Certificate{PrivateKey: key, Leaf: chain[0]}
	for _, cert := range chain {
		identity.Certificate = append(identity.Certificate, cert.Raw)
	}
	config.Certificates = []tls.Certificate{identity}
	return config, nil
}

// UnnamedPasswordFile stands in errors for the path of one that does not exist.
const UnnamedPasswordFile = "the password file"

// ReadPassword returns the first line of the password file, or "" if there is none.
func (m MQTT) ReadPassword() (string, error) {
	if m.PasswordFile == "" {
		return "", nil
	}
	data, err := text.ReadFile(m.PasswordFile)
	if failed, ok := errors.AsType[*fs.PathError](err); ok && errors.Is(err, fs.ErrNotExist) { // the "path" may be the password
		failed.Path = UnnamedPasswordFile
		return "", failed
	} else if err != nil {
		return "", under("the password file", err)
	}
	password, _, _ := strings.Cut(text.Decode(data), "\n")
	if password == "" {
		return "", under(m.PasswordFile, errors.New("the first line holds no password"))
	}
	return password, nil
}

// Certificates is those that one key of the configuration names.
type Certificates struct {
	Key  string
	List []*x509.Certificate
}

// ReadCertificates opens the certificate files of every key that names any.
func (c *Config) ReadCertificates() (all []Certificates, err error) {
	read := func(key string, paths ...string) {
		if len(paths) > 0 && paths[0] != "" {
			list, readErr := certs.ReadFiles(paths...)
			if err = cmp.Or(err, under(key, readErr)); readErr == nil {
				all = append(all, Certificates{key, list})
			}
		}
	}
	read("mqtt.cert", c.MQTT.Cert)
	read("mqtt.ca", c.MQTT.CA)
	read("trust.anchors", c.Trust.Anchors...)
	read("trust.intermediates", c.Trust.Intermediates...)
	read("trust.ocsp_responders", c.Trust.OCSPResponders...)
	return all, err
}
