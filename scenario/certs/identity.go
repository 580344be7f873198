package certs

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"apdugate/scenario/internal/ber"
	"apdugate/scenario/text"
)

// ErrNoKey is for a file that holds no private key.
var ErrNoKey = errors.New("it holds no private key")

// KeyError marks the errors of [Reader.ReadIdentity] that are about the key.
type KeyError struct{ error }

func (e KeyError) Unwrap() error { return e.error }

// MismatchError is for a key that belongs to none of the certificates. First is the first of those.
type MismatchError struct {
	KeyFile, CertFile string
	First             *x509.Certificate
}

func (e MismatchError) Error() string {
	return fmt.Sprintf("the key %s does not belong to the certificate %s", e.KeyFile, e.CertFile)
}

// Identity is a key with its certificate, which is the first of the chain.
type Identity struct {
	Chain []*x509.Certificate
	Key   crypto.Signer
}

// ReadIdentity reads a chain in any order, and its key. If keyFile is empty, certFile holds both.
func (r Reader) ReadIdentity(certFile, keyFile string) (Identity, error) {
	data, err := text.ReadFile(certFile)
	if err != nil {
		return Identity{}, err
	}
	list, err := r.For(OwnChain).Decode(certFile, data)
	if err != nil {
		return Identity{}, err
	}
	if keyFile == "" || keyFile == certFile {
		keyFile = certFile
	} else if data, err = text.ReadFile(keyFile); err != nil {
		return Identity{}, KeyError{err}
	}
	keys, err := r.decodeKeys(keyFile, data)
	if err != nil {
		return Identity{}, KeyError{inFile(keyFile, err)}
	}
	var found []Identity
	for _, key := range keys {
		if chain := ChainOf(key, list); chain != nil {
			found = append(found, Identity{chain, key})
		}
	}
	if len(found) == 0 {
		return Identity{}, MismatchError{keyFile, certFile, list[0]}
	}
	// Where a file starts with one of them, as chains do, that one is meant. PKCS #12 has no order.
	first := slices.IndexFunc(found, func(id Identity) bool { return Matches(list[0], id.Key) })
	if first >= 0 && (keyFile != certFile || !isBinary(data)) {
		return found[first], nil
	}
	if len(found) > 1 {
		return Identity{}, fmt.Errorf("%s holds the keys of both %.64q and %.64q; name a file with the one certificate",
			keyFile, Name(found[0].Chain[0]), Name(found[1].Chain[0]))
	}
	return found[0], nil
}

// ChainOf returns the list with the key's certificate first, then each one's issuer, then the rest.
// Of several for the key it takes the first that has not expired. It returns nil if there is none.
func ChainOf(key crypto.Signer, list []*x509.Certificate) []*x509.Certificate {
	isOwn := func(cert *x509.Certificate) bool { return Matches(cert, key) }
	next := slices.IndexFunc(list, func(cert *x509.Certificate) bool {
		return isOwn(cert) && time.Now().Before(cert.NotAfter)
	})
	if next < 0 {
		next = slices.IndexFunc(list, isOwn)
	}
	if next < 0 {
		return nil
	}
	return chainFrom(list[next], list)
}

// LeafFirst orders a list that is not empty as [ChainOf] does, where no key tells whose it is. The leaf is
// the first that is no CA and has issued none of the others. Failing that, either will do.
func LeafFirst(list []*x509.Certificate) []*x509.Certificate {
	issuers := map[string]bool{}
	for _, cert := range list {
		if !bytes.Equal(cert.RawIssuer, cert.RawSubject) {
			issuers[string(cert.RawIssuer)] = true
		}
	}
	likeness := func(cert *x509.Certificate) (points int) {
		if !cert.IsCA {
			points += 2
		}
		if !issuers[string(cert.RawSubject)] {
			points++
		}
		return points
	}
	leaf := slices.MaxFunc(list, func(a, b *x509.Certificate) int { return likeness(a) - likeness(b) })
	return chainFrom(leaf, list)
}

// chainFrom returns leaf, then each one's issuer, then the rest of the list, without repeats.
func chainFrom(leaf *x509.Certificate, list []*x509.Certificate) []*x509.Certificate {
	bySubject := map[string][]*x509.Certificate{}
	for _, cert := range list {
		bySubject[string(cert.RawSubject)] = append(bySubject[string(cert.RawSubject)], cert)
	}
	var chain []*x509.Certificate
	taken := map[string]bool{}
	take := func(cert *x509.Certificate) {
		if !taken[string(cert.Raw)] {
			taken[string(cert.Raw)] = true
			chain = append(chain, cert)
		}
	}
	take(leaf)
	for {
		issuer := string(chain[len(chain)-1].RawIssuer)
		candidates := bySubject[issuer]
		if len(candidates) == 0 {
			break
		}
		bySubject[issuer] = candidates[1:]
		take(candidates[0])
	}
	for _, cert := range list {
		take(cert)
	}
	return chain
}

// CheckForTLS says why crypto/tls cannot log in with a certificate.
func CheckForTLS(cert *x509.Certificate) error {
	const advice = "a TLS login needs P-256, P-384, P-521, Ed25519 or plain RSA"
	if key, ok := cert.PublicKey.(*ecdsa.PublicKey); ok {
		if name := key.Params().Name; !slices.Contains([]string{"P-256", "P-384", "P-521"}, name) {
			return fmt.Errorf("its key is on %s, and %s", name, advice)
		}
	}
	if IsPSSOnly(cert) {
		return fmt.Errorf("its key is marked for RSA-PSS only, and %s", advice)
	}
	return nil
}

// IsPSSOnly reports whether a certificate's RSA key may sign with PSS alone (RFC 4055 §1.2).
func IsPSSOnly(cert *x509.Certificate) bool {
	keyInfo, _ := ber.First(cert.RawSubjectPublicKeyInfo)
	identifier, _ := keyInfo.Children().Any()
	algorithm, _ := splitAlgorithm(identifier)
	return algorithm == oidRSAPSS.String()
}
