package devpki

import (
	"encoding/base64"
	"io"
	"math/big"
	"net/http"
	"strings"
	"time"

	"golang.org/x/crypto/ocsp"
)

const maxRequestSize = 16 << 10

// Standing is what a CA knows about a serial number.
type Standing struct {
	Issued bool
	// RevokedAt is zero for a certificate that is not revoked.
	RevokedAt time.Time
}

// Responder answers OCSP requests over HTTP, signing as the CA itself.
type Responder struct {
	CA *Identity
	// Lookup is asked for each request. Nil calls every certificate good.
	Lookup func(serial *big.Int) (Standing, error)
	// Lifetime sets nextUpdate. Zero leaves it out, as the TI's responders do.
	Lifetime time.Duration
}

// Answer returns a DER response about one certificate, fit for stapling.
func (r *Responder) Answer(serial *big.Int) ([]byte, error) {
	return r.answer(&ocsp.Request{SerialNumber: serial})
}

func (r *Responder) answer(request *ocsp.Request) ([]byte, error) {
	standing := Standing{Issued: true}
	if r.Lookup != nil {
		var err error
		if standing, err = r.Lookup(request.SerialNumber); err != nil {
			return nil, err
		}
	}
	response := ocsp.Response{
		SerialNumber: request.SerialNumber,
		IssuerHash:   request.HashAlgorithm,
		ThisUpdate:   time.Now(),
	}
	if r.Lifetime > 0 {
		response.NextUpdate = response.ThisUpdate.Add(r.Lifetime)
	}
	switch {
	case !standing.Issued:
		response.Status = ocsp.Unknown
	case !standing.RevokedAt.IsZero():
		response.Status = ocsp.Revoked
		response.RevokedAt = standing.RevokedAt
	}
	return ocsp.CreateResponse(r.CA.Cert, r.CA.Cert, response, r.CA.Key)
}

// ServeHTTP takes POST and GET requests (RFC 6960, appendix A).
func (r *Responder) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	der, err := io.ReadAll(io.LimitReader(req.Body, maxRequestSize))
	if req.Method == http.MethodGet {
		der, err = base64.StdEncoding.DecodeString(strings.TrimPrefix(req.URL.Path, "/"))
	}
	response := ocsp.MalformedRequestErrorResponse
	if request, parseErr := ocsp.ParseRequest(der); err == nil && parseErr == nil {
		if response, err = r.answer(request); err != nil {
			response = ocsp.InternalErrorErrorResponse
		}
	}
	w.Header().Set("Content-Type", "application/ocsp-response")
	_, _ = w.Write(response) //nolint:gosec // DER under its own content type is no web page
}
