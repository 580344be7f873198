// Package revocation keeps track of the logins that a development PKI has certified for its
// broker, and of those that it has revoked.
//
// None of this is in the PKI's index.json, because an older program that rewrote that file would
// drop what it does not know.
package revocation

import (
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"math/big"
	"slices"
	"time"

	"apdugate/scenario/devpki"
	"apdugate/scenario/text"
)

const listVersion = 1

// List is a stored format: see docs/development.md before changing it.
type List struct {
	Version      int     `json:"version"`
	Certificates []Entry `json:"certificates"`
}

// Entry is one revoked certificate.
type Entry struct {
	Name   string `json:"name"`
	Serial string `json:"serial"` // hex
	// Key is the SHA-256 of the SubjectPublicKeyInfo, in hex.
	Key       string    `json:"key"`
	RevokedAt time.Time `json:"revokedAt"`
}

// ReadList returns an empty one if there is no such file.
func ReadList(path string) (*List, error) {
	data, err := text.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return &List{Version: listVersion, Certificates: []Entry{}}, nil
	}
	if err != nil {
		return nil, err
	}
	var list List
	if err := json.Unmarshal([]byte(text.Decode(data)), &list); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if list.Version != listVersion {
		return nil, fmt.Errorf("%s has version %d, and this program knows %d", path, list.Version, listVersion)
	}
	return &list, nil
}

// Encode returns what [ReadList] reads.
func (l *List) Encode() []byte {
	data, _ := json.MarshalIndent(l, "", "  ") // it holds nothing that JSON lacks
	return append(data, '\n')
}

// Revoke adds the certificates of a name, and whichever others certify one of their keys.
// It returns all of those, also if they were revoked before.
func (l *List) Revoke(name string, issued []*x509.Certificate, now time.Time) []Entry {
	keys := map[string]bool{}
	for _, cert := range issued {
		if cert.Subject.CommonName == name {
			keys[fingerprint(cert.PublicKey)] = true
		}
	}
	for _, entry := range l.Certificates {
		if entry.Name == name {
			keys[entry.Key] = true
		}
	}
	for _, cert := range issued {
		entry := Entry{
			Name: cert.Subject.CommonName, Serial: cert.SerialNumber.Text(16), Key: fingerprint(cert.PublicKey),
			RevokedAt: now.UTC().Truncate(time.Second),
		}
		if keys[entry.Key] && !l.has(entry.Serial) {
			l.Certificates = append(l.Certificates, entry)
		}
	}
	return slices.DeleteFunc(slices.Clone(l.Certificates), func(e Entry) bool { return !keys[e.Key] })
}

// CheckKey refuses one that a revoked certificate has.
func (l *List) CheckKey(key crypto.PublicKey) error {
	wanted := fingerprint(key)
	for _, entry := range l.Certificates {
		if entry.Key == wanted {
			day := entry.RevokedAt.Format(time.DateOnly)
			return fmt.Errorf("its key is that of %s, which was revoked on %s", entry.Name, day)
		}
	}
	return nil
}

// CheckCovers refuses a list that lacks an entry of an earlier CRL, as after its file was lost.
// A CRL that is missing or damaged proves nothing.
func (l *List) CheckCovers(crlPath string) error {
	for _, earlier := range readCRL(crlPath) {
		if serial := earlier.SerialNumber.Text(16); !l.has(serial) {
			return fmt.Errorf("it lacks the serial number %s, which %s has", serial, crlPath)
		}
	}
	return nil
}

func readCRL(path string) []x509.RevocationListEntry {
	data, _ := text.ReadFile(path)
	block, _ := pem.Decode([]byte(text.Decode(data)))
	if block == nil {
		return nil
	}
	crl, err := x509.ParseRevocationList(block.Bytes)
	if err != nil {
		return nil
	}
	return crl.RevokedCertificateEntries
}

func (l *List) has(serial string) bool {
	return slices.ContainsFunc(l.Certificates, func(e Entry) bool { return e.Serial == serial })
}

// CRL returns the list as PEM, signed by the CA.
func (l *List) CRL(ca *devpki.Identity) ([]byte, error) {
	var revoked []x509.RevocationListEntry
	for _, entry := range l.Certificates {
		serial, isHex := new(big.Int).SetString(entry.Serial, 16)
		if !isHex {
			return nil, fmt.Errorf("the revoked serial number %.70q is not hex", entry.Serial)
		}
		revoked = append(revoked, x509.RevocationListEntry{SerialNumber: serial, RevocationTime: entry.RevokedAt})
	}
	return ca.CRL(revoked)
}

func fingerprint(key crypto.PublicKey) string {
	der, _ := x509.MarshalPKIXPublicKey(key) // the CA can certify no key for which this fails
	sum := sha256.Sum256(der)
	return hex.EncodeToString(sum[:])
}
