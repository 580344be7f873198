package config

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io/fs"
	"slices"
	"strings"

	"apdugate/scenario/certs"
	"apdugate/scenario/text"
	"apdugate/scenario/trust"
)

// ReadTLS opens the CA, certificate and key files. Without a CA, the system's roots vouch for the broker.
func (m MQTT) ReadTLS() (*tls.Config, error) { return m.ReadTLSWith(certs.Default()) }

// ReadTLSWith is [MQTT.ReadTLS] through a reader of the caller's. Without a key file, Cert holds the key too.
func (m MQTT) ReadTLSWith(reader certs.Reader) (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: m.ALPN}
	if m.CA != "" {
		cas, err := reader.For(certs.ServerCA).ReadFiles(m.CA)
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
	own, err := reader.ReadIdentity(m.Cert, m.Key)
	switch {
	case errors.As(err, new(certs.MismatchError)):
		return nil, err
	case errors.As(err, new(certs.KeyError)):
		return nil, under("the TLS key", err)
	case err != nil:
		return nil, under("the TLS certificate", err)
	}
	if err := certs.CheckForTLS(own.Chain[0]); err != nil && reader.Warn != nil { // the broker may not ask for one
		reader.Warn(under(m.Cert, err))
	}
	identity := tls.Certificate{PrivateKey: own.Key, Leaf: own.Chain[0]}
	for _, cert := range own.Chain {
		identity.Certificate = append(identity.Certificate, cert.Raw)
	}
	config.Certificates = []tls.Certificate{identity}
	return config, nil
}

// ReadAnchors opens the files of signers' CAs, and passes over a certificate that cannot be one.
// A file that holds no other is returned whole, for [trust.New] to refuse.
func ReadAnchors(reader certs.Reader, paths ...string) ([]*x509.Certificate, error) {
	choosy := reader
	choosy.Accept = checkAnchor
	var all []*x509.Certificate
	for _, path := range paths {
		data, err := text.ReadFile(path)
		if err != nil {
			return nil, err
		}
		list, err := choosy.Decode(path, data)
		if errors.As(err, new(unfitAnchor)) {
			list, err = reader.Decode(path, data)
		}
		if err != nil {
			return nil, err
		}
		all = append(all, list...)
	}
	return all, nil
}

type unfitAnchor struct{ error }

func checkAnchor(cert *x509.Certificate) error {
	verifier, err := trust.New(trust.Config{Anchors: []*x509.Certificate{cert}})
	if err != nil {
		return unfitAnchor{err}
	}
	verifier.Close()
	return nil
}

// UnnamedPasswordFile stands in errors for the path of one that does not exist.
const UnnamedPasswordFile = "the password file"

// ReadPassword returns the first line of the password file, or "" if there is none.
func (m MQTT) ReadPassword() (string, error) {
	if m.PasswordFile == "" {
		return "", nil
	}
	data, err := text.ReadFile(m.PasswordFile)
	if failed, ok := errors.AsType[*fs.PathError](err); ok && errors.Is(err, fs.ErrNotExist) {
		failed.Path = UnnamedPasswordFile // the "path" may be the password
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
func (c *Config) ReadCertificates() ([]Certificates, error) {
	return c.readCertificates(certs.Default())
}

// CertificateWarnings names each certificate in the files that is passed over, or that cannot do its job.
func (c *Config) CertificateWarnings() []string {
	var warnings []string
	reader := certs.Default()
	reader.Warn = func(err error) {
		if !slices.Contains(warnings, err.Error()) {
			warnings = append(warnings, err.Error())
		}
	}
	_, _ = c.MQTT.ReadTLSWith(reader) // an error is no warning
	_, _ = c.readCertificates(reader)
	return warnings
}

func (c *Config) readCertificates(reader certs.Reader) (all []Certificates, err error) {
	read := func(key string, reader certs.Reader, paths ...string) {
		if len(paths) > 0 && paths[0] != "" {
			list, readErr := reader.ReadFiles(paths...)
			err = cmp.Or(err, under(key, readErr))
			if readErr == nil {
				all = append(all, Certificates{key, list})
			}
		}
	}
	anchors := reader
	anchors.Accept = checkAnchor
	read("mqtt.cert", reader.For(certs.OwnChain), c.MQTT.Cert)
	read("mqtt.ca", reader.For(certs.ServerCA), c.MQTT.CA)
	read("trust.anchors", anchors, c.Trust.Anchors...)
	read("trust.intermediates", reader, c.Trust.Intermediates...)
	read("trust.ocsp_responders", reader, c.Trust.OCSPResponders...)
	read("sealing.client_ca", anchors, c.Sealing.ClientCA...)
	return all, err
}
