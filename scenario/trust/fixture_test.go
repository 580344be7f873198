package trust_test

import (
	"bytes"
	"crypto/x509"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"

	"apdugate/scenario"
	"apdugate/scenario/devpki"
	"apdugate/scenario/trust"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// world is a root, a CA under it, a signer, and a responder that is reached
// without a socket, so that tests can run on fake time.
type world struct {
	t                testing.TB
	root, ca, signer *devpki.Identity

	mu       sync.Mutex
	respond  func(*http.Request) (*http.Response, error)
	requests int
}

func newWorld(t testing.TB) *world {
	w := &world{t: t, root: must(devpki.SelfSigned(devpki.CA("root")))}
	w.ca = must(w.root.Issue(devpki.CA("ca")))
	w.signer = w.issue(nil)
	w.answerWith(func() []byte { return w.response(w.ca, nil) })
	return w
}

func (w *world) issue(edit func(*x509.Certificate)) *devpki.Identity {
	template := devpki.Signer("signer", "http://ocsp.test/")
	if edit != nil {
		edit(template)
	}
	return must(w.ca.Issue(template))
}

// response returns a good answer about the signer, signed by and embedding responder.
func (w *world) response(responder *devpki.Identity, edit func(*ocsp.Response)) []byte {
	r := ocsp.Response{SerialNumber: w.signer.Cert.SerialNumber, ThisUpdate: time.Now(), RevokedAt: time.Now(), Certificate: responder.Cert}
	if edit != nil {
		edit(&r)
	}
	return must(ocsp.CreateResponse(w.ca.Cert, responder.Cert, r, responder.Key))
}

func revoked(r *ocsp.Response) { r.Status = ocsp.Revoked }

func (w *world) respondWith(respond func(*http.Request) (*http.Response, error)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.respond = respond
}

func (w *world) answerWith(body func() []byte) {
	w.respondWith(func(*http.Request) (*http.Response, error) { return httpResponse(http.StatusOK, body()), nil })
}

func (w *world) takeResponderDown() {
	w.respondWith(func(*http.Request) (*http.Response, error) { return nil, errors.New("connection refused") })
}

func httpResponse(status int, body []byte) *http.Response {
	return &http.Response{StatusCode: status, Header: http.Header{"Location": {"http://elsewhere.test/"}}, Body: io.NopCloser(bytes.NewReader(body))}
}

func (w *world) RoundTrip(request *http.Request) (*http.Response, error) {
	w.mu.Lock()
	w.requests++
	respond := w.respond
	w.mu.Unlock()
	return respond(request)
}

func (w *world) wantRequests(want int) {
	w.t.Helper()
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.requests != want {
		w.t.Errorf("the responder got %d requests, want %d", w.requests, want)
	}
}

func (w *world) config() trust.Config {
	return trust.Config{Anchors: w.root.Chain(), Intermediates: w.ca.Chain(), Transport: w}
}

func (w *world) verifier(edit func(*trust.Config)) *trust.Verifier {
	config := w.config()
	if edit != nil {
		edit(&config)
	}
	v := must(trust.New(config))
	w.t.Cleanup(v.Close)
	return v
}

// check verifies the world's signer and returns the message.
func (w *world) check(v *trust.Verifier, want scenario.Code, staples ...[]byte) string {
	w.t.Helper()
	err := v.Check(w.t.Context(), trust.Credentials{Signer: w.signer.Cert, Staples: staples})
	if scenario.CodeOf(err) != want {
		w.t.Errorf("got %v, want %v", err, want)
	}
	return scenario.MessageOf(err)
}

func (w *world) wantText(message, part string) {
	w.t.Helper()
	if !strings.Contains(message, part) {
		w.t.Errorf("%q does not say %q", message, part)
	}
}
