package revocation

import (
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"apdugate/cmd/apdugatectl/internal/replace"
	"apdugate/scenario/certs"
	"apdugate/scenario/devpki"
)

// Archive is a folder with a copy of each certificate that a CA has issued, as SERIAL.pem.
type Archive string

func (a Archive) path(cert *x509.Certificate) string {
	return filepath.Join(string(a), cert.SerialNumber.Text(16)+".pem")
}

// Add keeps a copy.
func (a Archive) Add(cert *x509.Certificate) error {
	if err := os.MkdirAll(string(a), 0o750); err != nil {
		return err
	}
	return replace.File(a.path(cert), (&devpki.Identity{Cert: cert}).CertPEM())
}

// IsAsOldAs reports whether the archive holds the CA's own certificate, which is its first.
func (a Archive) IsAsOldAs(ca *x509.Certificate) bool {
	_, err := os.Stat(a.path(ca))
	return err == nil
}

// Logins returns the certificates in the archive that log in at the CA's broker. A copy that
// cannot be read is an error, since it may be the one to revoke.
func (a Archive) Logins(ca *x509.Certificate) ([]*x509.Certificate, error) {
	paths, err := pemFiles(string(a))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var logins []*x509.Certificate
	for _, path := range paths {
		chain, err := certs.ReadFiles(path)
		if err != nil {
			return nil, err
		}
		logins = append(logins, loginsAmong(chain, ca)...)
	}
	return logins, nil
}

// FindLogins returns those that lie in a folder's *.pem, among whatever else is there.
func FindLogins(folder string, ca *x509.Certificate) (logins []*x509.Certificate) {
	paths, _ := pemFiles(folder)
	for _, path := range paths {
		chain, _ := certs.ReadFiles(path)
		logins = append(logins, loginsAmong(chain, ca)...)
	}
	return logins
}

// ReadLogins returns those in a file, which has to hold one of the name.
func ReadLogins(path, name string, ca *x509.Certificate) ([]*x509.Certificate, error) {
	chain, err := certs.ReadFiles(path)
	if err != nil {
		return nil, err
	}
	logins := loginsAmong(chain, ca)
	if !slices.ContainsFunc(logins, func(cert *x509.Certificate) bool { return cert.Subject.CommonName == name }) {
		return nil, fmt.Errorf("%s holds no certificate that this PKI has issued to a gateway or client %q", path, name)
	}
	return logins, nil
}

func pemFiles(folder string) (paths []string, err error) {
	entries, err := os.ReadDir(folder)
	for _, entry := range entries {
		path := filepath.Join(folder, entry.Name())
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() && strings.HasSuffix(path, ".pem") {
			paths = append(paths, path)
		}
	}
	return paths, err
}

func loginsAmong(chain []*x509.Certificate, ca *x509.Certificate) []*x509.Certificate {
	return slices.DeleteFunc(chain, func(cert *x509.Certificate) bool {
		onlyServes := slices.Equal(cert.ExtKeyUsage, []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth})
		return cert.IsCA || onlyServes || cert.CheckSignatureFrom(ca) != nil
	})
}
