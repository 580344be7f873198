package trust

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/ocsp"

	"apdugate/scenario"
	"apdugate/scenario/certs"
)

const (
	ocspTimeout     = 10 * time.Second
	maxResponseSize = 64 << 10
)

// askResponder fetches and authenticates an answer. The subject has chained, so
// the address in it is the CA's word and not a stranger's.
func (p *policy) askResponder(ctx context.Context, s subject) (*answer, error) {
	address := p.OCSPURL
	if i := slices.IndexFunc(s.cert.OCSPServer, isHTTP); address == "" && i >= 0 {
		address = s.cert.OCSPServer[i]
	}
	if address == "" {
		return nil, scenario.Errorf(scenario.CodeOCSPUnusable,
			"%.64q names no OCSP responder, and none is configured (trust.ocsp_url)", certs.Name(s.cert))
	}
	request, err := ocsp.CreateRequest(s.cert, s.issuer, nil)
	if err != nil {
		return nil, scenario.Errorf(scenario.CodeOCSPUnusable, "cannot build the OCSP request: %v", err)
	}
	der, err := p.post(ctx, address, request)
	if urlErr, ok := errors.AsType[*url.Error](err); ok {
		err = fmt.Errorf("%s: %w", urlErr.URL, urlErr.Err) // this URL has its password masked
	}
	switch {
	case err != nil:
		return nil, scenario.Errorf(scenario.CodeOCSPUnreachable, "the OCSP responder is unreachable: %.300s", err)
	case len(der) > maxResponseSize:
		return nil, unusable("it is larger than the limit of %d KiB", maxResponseSize>>10)
	}
	return p.readAnswer(der, s)
}

func isHTTP(address string) bool {
	address = strings.ToLower(address)
	return strings.HasPrefix(address, "http://") || strings.HasPrefix(address, "https://")
}

func (p *policy) post(ctx context.Context, address string, body []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, ocspTimeout, fmt.Errorf("no answer within %v", ocspTimeout))
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, address, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/ocsp-request")
	request.Close = true // the next request is most of an hour away
	client := http.Client{
		Transport: p.Transport,
		// Plain HTTP can be tampered with; a redirect must not send us elsewhere.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s answered HTTP %d", request.URL.Redacted(), response.StatusCode)
	}
	return io.ReadAll(io.LimitReader(response.Body, maxResponseSize+1))
}
