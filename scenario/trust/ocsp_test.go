package trust_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"math/big"
	"net/http"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/crypto/ocsp"

	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/devpki"
	"apdugate/scenario/trust"
)

func responderTemplate() *x509.Certificate {
	template := devpki.Signer("responder", "")
	template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageOCSPSigning}
	return template
}

func withCertHash(of []byte) func(*ocsp.Response) {
	sum := sha256.Sum256(of)
	value := must(asn1.Marshal(struct {
		Algorithm pkix.AlgorithmIdentifier
		Hash      []byte
	}{pkix.AlgorithmIdentifier{Algorithm: asn1.ObjectIdentifier{2, 16, 840, 1, 101, 3, 4, 2, 1}}, sum[:]}))
	return func(r *ocsp.Response) {
		r.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 3, 36, 8, 3, 13}, Value: value}}
	}
}

func TestAnswers(t *testing.T) {
	byCA := func(edit func(*ocsp.Response)) func(*world) []byte {
		return func(w *world) []byte { return w.response(w.ca, edit) }
	}
	aged := func(age time.Duration) func(*world) []byte {
		return byCA(func(r *ocsp.Response) { r.ThisUpdate = time.Now().Add(-age) })
	}
	for name, c := range map[string]struct {
		answer func(*world) []byte
		want   scenario.Code
	}{
		"by the issuer":   {byCA(func(r *ocsp.Response) { r.Certificate = nil }), 0},
		"SHA-256 CertID":  {byCA(func(r *ocsp.Response) { r.IssuerHash = crypto.SHA256 }), 0},
		"by a delegate":   {func(w *world) []byte { return w.response(must(w.ca.Issue(responderTemplate())), nil) }, 0},
		"right certHash":  {func(w *world) []byte { return w.response(w.ca, withCertHash(w.signer.Cert.Raw)) }, 0},
		"37 s ahead":      {aged(-37 * time.Second), 0},
		"38 s ahead":      {aged(-38 * time.Second), 1029},
		"max age + 37 s":  {aged(time.Hour + 37*time.Second), 0},
		"max age + 38 s":  {aged(time.Hour + 38*time.Second), 1029},
		"old but in date": {byCA(func(r *ocsp.Response) { r.ThisUpdate, r.NextUpdate = time.Now().Add(-9*time.Hour), time.Now() }), 0},
		"past nextUpdate": {byCA(func(r *ocsp.Response) { r.NextUpdate = time.Now().Add(-38 * time.Second) }), 1029},
		"revoked":         {byCA(revoked), 1047},
		"unknown":         {byCA(func(r *ocsp.Response) { r.Status = ocsp.Unknown }), 1044},
		"wrong certHash":  {byCA(withCertHash([]byte("another"))), 1041},
		"other serial":    {byCA(func(r *ocsp.Response) { r.SerialNumber = big.NewInt(7) }), 1029},
		"other issuer": {func(w *world) []byte {
			r := ocsp.Response{SerialNumber: w.signer.Cert.SerialNumber, ThisUpdate: time.Now()}
			return must(ocsp.CreateResponse(newWorld(w.t).ca.Cert, w.ca.Cert, r, w.ca.Key))
		}, 1029},
		"critical extension": {byCA(func(r *ocsp.Response) {
			r.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 2, 3}, Critical: true}}
		}), 1029},
		"try later":           {func(*world) []byte { return ocsp.TryLaterErrorResponse }, 1029},
		"HTML":                {func(*world) []byte { return []byte("<html>") }, 1029},
		"endless":             {func(*world) []byte { return make([]byte, 1<<20) }, 1029},
		"SHA-1 signature":     {byCA(func(r *ocsp.Response) { r.SignatureAlgorithm = x509.ECDSAWithSHA1 }), 1031},
		"by the signer":       {func(w *world) []byte { return w.response(w.signer, nil) }, 1031},
		"by a namesake CA":    {func(w *world) []byte { return w.response(newWorld(w.t).ca, nil) }, 1031},
		"by the root's one":   {func(w *world) []byte { return w.response(must(w.root.Issue(responderTemplate())), nil) }, 1031},
		"forged revocation":   {func(w *world) []byte { return w.response(newWorld(w.t).ca, revoked) }, 1031},
		"namesake's delegate": {func(w *world) []byte { return w.response(must(newWorld(w.t).ca.Issue(responderTemplate())), nil) }, 1031},
		"expired delegate": {func(w *world) []byte {
			template := responderTemplate()
			template.NotAfter = time.Now().Add(-time.Minute)
			return w.response(must(w.ca.Issue(template)), nil)
		}, 1031},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(t)
				w.answerWith(func() []byte { return c.answer(w) })
				w.check(w.verifier(nil), c.want)
				w.check(w.verifier(func(c *trust.Config) { c.OCSP = trust.OCSPStapled }), c.want, c.answer(w))
				w.wantRequests(1)
			})
		})
	}
}

func TestPinnedResponderOfAnotherCA(t *testing.T) {
	w := newWorld(t)
	foreign := must(newWorld(t).ca.Issue(responderTemplate()))
	w.answerWith(func() []byte { return w.response(foreign, func(r *ocsp.Response) { r.Certificate = nil }) })
	v := w.verifier(func(c *trust.Config) { c.OCSPResponders = foreign.Chain() })
	staple := w.response(foreign, nil)
	w.check(v, 0)
	w.check(v, 0, staple)

	must(0, v.Reconfigure(w.config()))
	w.check(v, 1031, staple) // unpinning also voids what is cached
}

func TestUnreachableResponder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		v := w.verifier(nil)
		w.takeResponderDown()
		w.wantText(w.check(v, 1032), "http://ocsp.test/: connection refused")

		w.respondWith(func(*http.Request) (*http.Response, error) {
			return httpResponse(http.StatusTemporaryRedirect, nil), nil
		})
		w.wantText(w.check(v, 1032), "HTTP 307")
		w.wantRequests(2)

		w.respondWith(func(r *http.Request) (*http.Response, error) { <-r.Context().Done(); return nil, r.Context().Err() })
		start := time.Now()
		w.check(v, 1032)
		if took := time.Since(start); took != 10*time.Second {
			t.Errorf("waited %v", took)
		}

		w.answerWith(func() []byte { return w.response(w.ca, nil) })
		w.check(v, 0)
	})
}

func TestResponderAddress(t *testing.T) {
	w := newWorld(t)
	w.signer = w.issue(func(c *x509.Certificate) { c.OCSPServer = []string{"ldap://ocsp.test"} })
	w.wantText(w.check(w.verifier(nil), 1029), "names no OCSP responder")

	w.respondWith(func(r *http.Request) (*http.Response, error) {
		w.wantText(r.URL.String(), "http://override.test/ocsp")
		return httpResponse(http.StatusOK, w.response(w.ca, nil)), nil
	})
	w.check(w.verifier(func(c *trust.Config) { c.OCSPURL = "http://override.test/ocsp" }), 0)
}

func TestOneRequestServesManyAndIsRefreshedAhead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		w.answerWith(func() []byte { time.Sleep(time.Second); return w.response(w.ca, nil) })
		v := w.verifier(nil)
		var callers sync.WaitGroup
		for range 20 {
			callers.Go(func() { w.check(v, 0) })
		}
		callers.Wait()
		w.wantRequests(1)

		time.Sleep(3*time.Hour + time.Minute)
		w.wantRequests(5) // every 45 minutes
		start := time.Now()
		if w.check(v, 0); time.Since(start) != 0 {
			t.Error("a call waited for the responder")
		}

		time.Sleep(6 * 24 * time.Hour)
		w.mu.Lock()
		w.requests = 0
		w.mu.Unlock()
		time.Sleep(24 * time.Hour)
		w.wantRequests(0) // a signer that is no longer used is no longer asked about
	})
}

func TestCacheBridgesAnOutageThenFailsClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		v := w.verifier(nil)
		w.check(v, 0)
		w.takeResponderDown()
		time.Sleep(time.Hour)
		w.check(v, 0)
		time.Sleep(time.Second)
		w.check(v, 1032)
	})
}

func TestDistantNextUpdateDoesNotHideARevocation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		w.answerWith(func() []byte {
			return w.response(w.ca, func(r *ocsp.Response) { r.NextUpdate = time.Now().AddDate(0, 0, 7) })
		})
		v := w.verifier(nil)
		w.check(v, 0)
		w.answerWith(func() []byte { return w.response(w.ca, revoked) })
		time.Sleep(time.Hour)
		w.check(v, 1047)
	})
}

func TestStaples(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		v := w.verifier(nil)
		good := w.response(w.ca, nil)
		w.check(v, 0, []byte("junk"), good)
		time.Sleep(time.Hour)
		w.check(v, 0, good)
		w.wantRequests(0)

		time.Sleep(time.Minute)
		w.check(v, 0, good) // now stale, so the responder is asked
		w.wantRequests(1)

		good = w.response(w.ca, nil)
		time.Sleep(time.Minute)
		w.check(v, 1047, good, w.response(w.ca, revoked))
		must(0, v.Reconfigure(w.config()))
		w.check(v, 1047, good)
		w.check(v, 1047)
	})
}

func TestOnlyAHoldCanBeLifted(t *testing.T) {
	for reason, want := range map[int]scenario.Code{ocsp.CertificateHold: 0, ocsp.KeyCompromise: 1047} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t)
			v := w.verifier(nil)
			older := w.response(w.ca, nil)
			time.Sleep(time.Minute)
			w.answerWith(func() []byte {
				return w.response(w.ca, func(r *ocsp.Response) { r.Status, r.RevocationReason = ocsp.Revoked, reason })
			})
			w.check(v, 1047)
			w.takeResponderDown()
			w.check(v, 1047, older)
			time.Sleep(time.Minute)
			w.answerWith(func() []byte { return w.response(w.ca, nil) })
			w.check(v, want)
		})
	}
}

// FuzzOCSPResponse reads its CA from a file, since each fuzzing process would draw another.
func FuzzOCSPResponse(f *testing.F) {
	anchors, signer := must(certs.ReadFiles("../testdata/ca.pem")), must(certs.ReadFiles("../testdata/p256.pem"))[0]
	check := func(ctx context.Context, der []byte) error {
		v := must(trust.New(trust.Config{Anchors: anchors, OCSP: trust.OCSPStapled, Now: func() time.Time { return time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC) }}))
		defer v.Close()
		return v.Check(ctx, trust.Credentials{Signer: signer, Staples: [][]byte{der}})
	}
	good, revoked := must(os.ReadFile("../testdata/good.ocsp")), must(os.ReadFile("../testdata/revoked.ocsp"))
	if check(f.Context(), good) != nil || scenario.CodeOf(check(f.Context(), revoked)) != scenario.CodeRevoked {
		f.Fatal("the seeds do not reach a verdict")
	}
	signedAsGood := must(ocsp.ParseResponse(good, nil)).TBSResponseData
	f.Add(good)
	f.Add(revoked)
	f.Fuzz(func(t *testing.T, der []byte) {
		if check(t.Context(), der) == nil && !bytes.Contains(der, signedAsGood) {
			t.Fatal("a response that nobody signed is good")
		}
	})
}
