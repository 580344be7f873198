// Package envelope opens signed scenarios: CMS SignedData (RFC 5652) around a
// DER Scenario, and the JWTs of gematik's current profile.
//
// [Parse] only takes an envelope apart. Nothing in it may be believed before
// [Envelope.Verify] has returned nil. Errors are [*scenario.Error] values.
package envelope

import (
	"context"
	"crypto/x509"
	"strings"

	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/text"
	"apdugate/scenario/trust"
)

// MaxCertificates is how many certificates an envelope may carry.
const MaxCertificates = 10

// Format tells the two kinds of envelope apart.
type Format string

// The formats.
const (
	CMS Format = "CMS"
	JWT Format = "JWT"
)

// Envelope is a signed scenario, not yet verified.
type Envelope struct {
	Format Format
	// Content is what was signed: a DER Scenario or a JWT's claims. It is nil
	// for a detached signature whose document was not given.
	Content []byte
	// Credentials holds the signer's certificate, if it was found, and whatever
	// else came along to vouch for it. Envelopes may share certificates: do not change them.
	Credentials trust.Credentials

	seal seal
}

// seal is what differs between the formats.
type seal interface {
	check(signer *x509.Certificate, content []byte) error
	decode(content []byte) (scenario.Scenario, error)
}

// Beside holds what may travel next to a CMS signature.
type Beside struct {
	// Document is the content of a detached signature.
	Document []byte
	// Certificates adds to those in the envelope.
	Certificates []*x509.Certificate
}

// Parse takes apart a compact JWT, or a CMS in BER, DER, PEM or base64.
// It fails with [scenario.CodeMalformed].
func Parse(data []byte, beside Beside) (*Envelope, error) {
	if len(data) > 0 && data[0] != 0x30 {
		decoded := strings.TrimSpace(text.Decode(data))
		switch {
		case strings.HasPrefix(decoded, "MIME-Version:"):
			return nil, malformed("this is an S/MIME message; sign with -outform DER")
		case strings.HasPrefix(decoded, "e") && strings.Contains(decoded, "."):
			if beside.Document != nil {
				return nil, malformed("a JWT carries its own content and takes no document")
			}
			return parseJWT(decoded)
		}
	}
	blocks, err := certs.Blocks(data)
	if err != nil {
		return nil, malformed("neither a CMS nor a JWT: %v", err)
	}
	if kind := blocks[0].Type; len(blocks) > 1 || kind != "" && kind != "CMS" && kind != "PKCS7" {
		return nil, malformed("expected one PEM block of type CMS or PKCS7, found %d starting with %.40q",
			len(blocks), kind)
	}
	return parseCMS(blocks[0].Bytes, beside)
}

// Trust decides whether to believe a signer. [*trust.Verifier] is one.
type Trust interface {
	Check(ctx context.Context, credentials trust.Credentials) error
}

// Verify checks the signer and the signature, in the order that the format's
// profile reports faults.
func (e *Envelope) Verify(ctx context.Context, signers Trust) error {
	if e.Format == JWT {
		if err := e.CheckSignature(); err != nil {
			return err
		}
		return signers.Check(ctx, e.Credentials)
	}
	if err := signers.Check(ctx, e.Credentials); err != nil {
		return err
	}
	return e.CheckSignature()
}

// CheckSignature checks that the holder of the envelope's certificate signed
// its content. It says nothing about who that is: anyone can make a certificate.
func (e *Envelope) CheckSignature() error {
	switch {
	case e.Credentials.Signer == nil:
		return trust.ErrNoCertificate
	case e.Content == nil:
		return ErrNoContent
	}
	return e.seal.check(e.Credentials.Signer, e.Content)
}

// ErrNoContent reports a detached signature without its document.
var ErrNoContent = malformed("the signature is detached and no document came with it; sign with -nodetach or send both")

// Scenario decodes the content, whether or not it has been verified. With an
// error, the result may still name a session.
func (e *Envelope) Scenario() (scenario.Scenario, error) {
	if e.Content == nil {
		return scenario.Scenario{}, ErrNoContent
	}
	return e.seal.decode(e.Content)
}

func malformed(format string, args ...any) error {
	return scenario.Errorf(scenario.CodeMalformed, format, args...)
}

var errTooManyCertificates = malformed("the envelope has more than the limit of %d certificates", MaxCertificates)
