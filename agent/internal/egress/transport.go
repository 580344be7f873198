package egress

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"
)

// Transport carries HTTP along a route. It keeps no connection, since requests are rare.
//
// https goes through a tunnel. Plain http is handed to the proxy as a request, because
// proxies commonly allow no tunnel to port 80.
type Transport struct {
	Route Route
	// Roots, if set, returns the CAs to trust in place of the system's.
	Roots func() *x509.CertPool
}

// RoundTrip turns a proxy's refusal into a [*Fault].
func (t Transport) RoundTrip(request *http.Request) (*http.Response, error) {
	ways := t.Route.Ways(request.URL)
	if len(ways) == 1 || request.Body != nil && request.GetBody == nil {
		return t.send(request, ways[0], 0)
	}
	response, firstErr := t.send(request, ways[0], FirstTry)
	if firstErr == nil {
		return response, nil
	}
	again := request.Clone(request.Context())
	if request.Body != nil {
		var err error
		if again.Body, err = request.GetBody(); err != nil {
			return nil, firstErr
		}
	}
	response, err := t.send(again, ways[1], 0)
	if err != nil {
		return nil, fmt.Errorf("%w; and %s: %w", firstErr, ways[1], err)
	}
	return response, nil
}

// send waits for each step as long as patience says, if that is not zero.
func (t Transport) send(request *http.Request, way Way, patience time.Duration) (*http.Response, error) {
	forwarded := way.proxy != nil && !way.proxy.isSOCKS() && request.URL.Scheme == "http"
	transport := &http.Transport{
		DisableKeepAlives: true, DisableCompression: true, MaxResponseHeaderBytes: maxHeader,
		TLSClientConfig:     &tls.Config{MinVersion: tls.VersionTLS12},
		TLSHandshakeTimeout: cmp.Or(patience, dialTimeout), ResponseHeaderTimeout: patience,
	}
	transport.DialContext = func(_ context.Context, _, address string) (net.Conn, error) {
		// The library's own context outlives the request.
		ctx, cancel := context.WithTimeout(request.Context(), cmp.Or(patience, dialTimeout))
		defer cancel()
		if !forwarded {
			return way.Dial(ctx, address, nil)
		}
		stream, _, err := way.proxy.connect(ctx)
		return stream, err
	}
	if forwarded {
		transport.Proxy = http.ProxyURL(&url.URL{Scheme: "http", Host: way.proxy.address(), User: way.proxy.login})
	}
	if t.Roots != nil && request.URL.Scheme == "https" {
		transport.TLSClientConfig.RootCAs = t.Roots()
	}
	response, err := transport.RoundTrip(request)
	switch {
	case err != nil && way.proxy != nil:
		return nil, way.proxy.failedRequest(request, err)
	case err != nil || !forwarded:
		return response, err
	}
	if fault := way.proxy.refusedRequest(response); fault != nil {
		response.Body.Close()
		return nil, fault
	}
	return response, nil
}

func addressOf(target *url.URL) string {
	return net.JoinHostPort(target.Hostname(), cmp.Or(target.Port(), proxyPorts[target.Scheme]))
}

func (p *proxy) failedRequest(request *http.Request, err error) error {
	if fault, ok := errors.AsType[*Fault](err); ok {
		return fault
	}
	address := addressOf(request.URL)
	unknown, isUnknown := errors.AsType[x509.UnknownAuthorityError](err)
	network, isNetwork := errors.AsType[net.Error](err)
	switch {
	case request.Context().Err() != nil, isNetwork && network.Timeout():
		return p.silent(address, err)
	case isUnknown && unknown.Cert != nil:
		return &Fault{
			fmt.Sprintf("the certificate of %s is from the unknown CA %.64q", address, unknown.Cert.Issuer.CommonName),
			p.String() + " may be opening TLS; have that host exempted, or trust that CA", err,
		}
	case request.URL.Scheme == "http":
		return p.garbled(err)
	}
	return fmt.Errorf("through %s: %w", p, err)
}

// refusedRequest is nil for an answer that the server has surely given.
func (p *proxy) refusedRequest(response *http.Response) *Fault {
	unsure := []int{
		http.StatusUnauthorized, http.StatusForbidden,
		http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout,
	}
	address := addressOf(response.Request.URL)
	isOwn := response.Header.Get("X-Squid-Error") != "" || strings.HasPrefix(response.Header.Get("Server"), "tinyproxy")
	switch code := response.StatusCode; {
	case code == http.StatusProxyAuthRequired, code >= 400 && isOwn:
		return p.refused(response, address)
	case slices.Contains(unsure, code):
		return &Fault{
			fmt.Sprintf("%s, or %s behind it, answered %s", p, address, statusOf(response)),
			"the proxy's log says which", ErrUnsure,
		}
	}
	return nil
}
