package certs

import (
	"crypto/x509"
	"errors"
	"fmt"
	"sync/atomic"

	"apdugate/scenario/text"
)

// A Reader reads the files that a user names. It takes the oddities of old certificates, and passes over
// one that is of no use as long as the file holds another. The zero value is ready.
type Reader struct {
	// Unlock opens PKCS #12 and encrypted keys; package encrypted has the means. Without it, the error
	// names the form and the command that converts it.
	Unlock func(Locked) (Contents, error)
	// Warn, if set, is told of each certificate that is passed over.
	Warn func(error)
	// Use says which trust settings of a TRUSTED CERTIFICATE count.
	Use Use
	// Accept, if set, says why a certificate is to be passed over.
	Accept func(*x509.Certificate) error
}

var defaultReader atomic.Pointer[Reader]

// Default returns the reader behind [ReadFiles], [ReadRaw] and [ReadKeyFile]: the zero one, until [SetDefault].
func Default() Reader {
	if r := defaultReader.Load(); r != nil {
		return *r
	}
	return Reader{}
}

// SetDefault lets a program say, as it starts, how it asks for passwords and shows warnings.
func SetDefault(r Reader) { defaultReader.Store(&r) }

// For returns the reader with another use.
func (r Reader) For(use Use) Reader {
	r.Use = use
	return r
}

// ReadFiles returns the certificates in all the files, in order. Each file has to hold one that can be used.
func (r Reader) ReadFiles(paths ...string) ([]*x509.Certificate, error) {
	var all []*x509.Certificate
	for _, path := range paths {
		data, err := text.ReadFile(path)
		if err != nil {
			return nil, err
		}
		list, err := r.Decode(path, data)
		if err != nil {
			return nil, err
		}
		all = append(all, list...)
	}
	return all, nil
}

// Decode is [Reader.ReadFiles] for the content of the file at path, which is empty if there is no such file.
func (r Reader) Decode(path string, data []byte) ([]*x509.Certificate, error) {
	list, skipped, err := r.decode(path, data)
	if err != nil {
		return nil, inFile(path, err)
	}
	for _, reason := range skipped {
		r.warn(inFile(path, fmt.Errorf("skipped %w", reason)))
	}
	return list, nil
}

func (r Reader) warn(err error) {
	if r.Warn != nil {
		r.Warn(err)
	}
}

func inFile(path string, err error) error {
	if path == "" {
		return err
	}
	return fmt.Errorf("%s: %w", path, err)
}

func (r Reader) decode(path string, data []byte) (list []*x509.Certificate, skipped []error, err error) {
	parts, err := splitParts(path, data)
	if err != nil {
		return nil, nil, err
	}
	for _, p := range parts {
		entries, err := r.entries(path, p)
		if err != nil {
			return nil, nil, err
		}
		for _, entry := range entries {
			cert, err := entry.parse(parseLeniently)
			if err == nil {
				err = r.Use.check(entry.settings)
			}
			if err == nil && r.Accept != nil {
				err = r.Accept(cert)
			}
			if err != nil {
				number := len(list) + len(skipped) + 1
				skipped = append(skipped, fmt.Errorf("certificate %d%s: %w", number, nameInBrackets(entry.der), err))
				continue
			}
			list = append(list, cert)
		}
	}
	switch {
	case len(list) > 0:
		return list, skipped, nil
	case len(skipped) == 1:
		return nil, nil, skipped[0]
	case len(skipped) > 1:
		return nil, nil, fmt.Errorf("none of its %d certificates can be used; %w", len(skipped), skipped[0])
	case parts[0].mayHoldCertificates():
		return nil, nil, errors.New("it holds no certificate")
	}
	return nil, nil, fmt.Errorf("found %q where a certificate was expected", parts[0].label)
}

// entries is [part.certificates], for PKCS #12 too.
func (r Reader) entries(path string, p part) ([]rawCertificate, error) {
	if !p.isPKCS12() {
		if p.label == "" && p.isEncryptedKey() {
			return nil, errors.New("this is an encrypted key, not a certificate")
		}
		return p.certificates(), nil
	}
	contents, err := r.unlock(p.locked(path), wantCertificates)
	var entries []rawCertificate
	for _, der := range contents.Certificates {
		entries = append(entries, rawCertificate{der: der})
	}
	return entries, err
}
