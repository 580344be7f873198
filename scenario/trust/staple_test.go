package trust_test

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/crypto/ocsp"

	"apdugate/scenario"
	"apdugate/scenario/trust"
)

const week = 7 * 24 * time.Hour

func forAWeek(r *ocsp.Response) { r.NextUpdate = r.ThisUpdate.Add(week) }
func unknown(r *ocsp.Response)  { r.Status = ocsp.Unknown }

func onHold(r *ocsp.Response) {
	r.Status = ocsp.Revoked
	r.RevocationReason = ocsp.CertificateHold
}

func maxAge(age time.Duration) func(*trust.Config) {
	return func(c *trust.Config) { c.OCSPMaxAge = age }
}

func (w *world) responderSays(edit func(*ocsp.Response)) {
	w.answerWith(func() []byte { return w.response(w.ca, edit) })
}

func (w *world) replay(response []byte) { w.answerWith(func() []byte { return response }) }

// silenceResponder drops requests, as a firewall does.
func (w *world) silenceResponder() {
	w.respondWith(func(r *http.Request) (*http.Response, error) {
		<-r.Context().Done()
		return nil, r.Context().Err()
	})
}

func TestOldStapleHidesNothing(t *testing.T) {
	says := func(edit func(*ocsp.Response)) func(*world) {
		return func(w *world) { w.responderSays(edit) }
	}
	for name, c := range map[string]struct {
		arrange func(*world)
		want    scenario.Code
	}{
		"revoked":             {says(revoked), 1047},
		"on hold":             {says(onHold), 1047},
		"unknown":             {says(unknown), 1044},
		"another certificate": {says(withCertHash([]byte("another"))), 1041},
		"good":                {says(nil), 0},
		"revoked, by a clock far ahead": {says(func(r *ocsp.Response) {
			r.Status = ocsp.Revoked
			r.ThisUpdate = time.Now().Add(week)
		}), 1047},
		"unknown, by a clock far ahead": {says(func(r *ocsp.Response) {
			r.Status = ocsp.Unknown
			r.ThisUpdate = time.Now().Add(week)
		}), 1044},
		"revoked, slowly": {says(func(r *ocsp.Response) {
			time.Sleep(9 * time.Second)
			r.Status = ocsp.Revoked
		}), 1047},
		// Whoever can send these can also drop the request, so they count as no answer.
		"refusing":  {(*world).takeResponderDown, 0},
		"silent":    {(*world).silenceResponder, 0},
		"HTML":      {func(w *world) { w.replay([]byte("<html>")) }, 0},
		"try later": {func(w *world) { w.replay(ocsp.TryLaterErrorResponse) }, 0},
		"forged":    {func(w *world) { w.replay(w.response(newWorld(w.t).ca, revoked)) }, 0},
		"unknown, from before the staple": {says(func(r *ocsp.Response) {
			r.Status = ocsp.Unknown
			r.ThisUpdate = time.Now().Add(-time.Minute)
		}), 0},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(t)
				v := w.verifier(maxAge(time.Second))
				staple := w.response(w.ca, forAWeek)
				c.arrange(w)
				time.Sleep(time.Second)
				w.check(v, 0, staple)
				w.wantRequests(0)

				time.Sleep(time.Millisecond)
				w.check(v, c.want, staple)
				w.wantRequests(1)

				w.takeResponderDown()
				time.Sleep(time.Minute)
				w.check(v, c.want, staple)
			})
		})
	}
}

func TestStapleIsOldByItsDateAndByItsStay(t *testing.T) {
	for _, c := range []struct{ ahead, wait time.Duration }{{-2 * time.Second, 0}, {30 * time.Second, 2 * time.Second}} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t)
			v := w.verifier(maxAge(time.Second))
			staple := w.response(w.ca, func(r *ocsp.Response) { r.ThisUpdate = time.Now().Add(c.ahead) })
			w.responderSays(revoked)
			if c.wait > 0 {
				w.check(v, 0, staple)
				time.Sleep(c.wait)
			}
			w.check(v, 1047, staple)
		})
	}
}

func TestStapleServesOnlyWithinItsDatesAndItsEnvelope(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		v := w.verifier(nil)
		w.takeResponderDown()
		staple := w.response(w.ca, forAWeek)
		w.check(v, 0, staple)
		w.check(v, 1032)
		w.check(v, 1032, w.response(w.ca, func(r *ocsp.Response) { r.ThisUpdate = time.Now().Add(time.Minute) }))

		time.Sleep(week + 30*time.Second)
		w.check(v, 0, staple)
		w.check(v, 1032)
		w.silenceResponder()
		must(0, v.Reconfigure(w.config()))
		w.check(v, 1032, staple) // it ends during the wait
	})
}

func TestNewestStapleCountsInAnyOrder(t *testing.T) {
	for name, c := range map[string]struct {
		older, newer func(*ocsp.Response)
		want         scenario.Code
	}{
		"good, good":    {forAWeek, forAWeek, 0},
		"good, revoked": {forAWeek, revoked, 1047},
		"revoked, good": {revoked, forAWeek, 1047},
		"good, hold":    {forAWeek, onHold, 1047},
		"hold, good":    {onHold, forAWeek, 0},
		"good, unknown": {forAWeek, unknown, 1044},
		"unknown, good": {unknown, forAWeek, 0},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(t)
				w.takeResponderDown()
				older := w.response(w.ca, c.older)
				time.Sleep(2 * time.Hour)
				newer := w.response(w.ca, c.newer)
				w.check(w.verifier(nil), c.want, older, newer)
				w.check(w.verifier(nil), c.want, newer, older)
				if c.want == 0 {
					w.wantRequests(0)
				}
			})
		})
	}
}

func TestSilentResponderIsWaitedForOnce(t *testing.T) {
	for _, age := range []time.Duration{time.Second, time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t)
			notices := make(chan string, 100)
			v := w.verifier(func(c *trust.Config) {
				c.OCSPMaxAge = age
				c.Notify = func(message string) { notices <- message }
			})
			staple := w.response(w.ca, forAWeek)
			time.Sleep(2 * time.Hour)
			w.silenceResponder()
			timed := func() time.Duration {
				start := time.Now()
				w.check(v, 0, staple)
				return time.Since(start)
			}
			if waited := timed(); waited != 10*time.Second {
				t.Errorf("the first call waited %v", waited)
			}
			var total time.Duration
			for range 100 {
				time.Sleep(time.Second)
				total += timed()
			}
			time.Sleep(20 * time.Minute)
			if late := timed(); total > 5*time.Second || late > 500*time.Millisecond {
				t.Errorf("100 calls waited %v in all, and a late one %v", total, late)
			}
			if len(notices) != 1 {
				t.Fatalf("got %d notices", len(notices))
			}
			w.wantText(<-notices, `an earlier OCSP response has to vouch for "signer"`)

			// It comes back too slow for a call to wait for it.
			w.responderSays(func(r *ocsp.Response) {
				time.Sleep(2 * time.Second)
				r.Status = ocsp.Revoked
			})
			time.Sleep(age + 15*time.Second)
			w.check(v, 1047, staple)
		})
	}
}

func TestResponderThatIsBackIsHeardAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		v := w.verifier(nil)
		staple := w.response(w.ca, forAWeek)
		time.Sleep(2 * time.Hour)
		w.takeResponderDown()
		w.check(v, 0, staple)
		w.responderSays(revoked)
		w.check(v, 1047, staple)
	})
}

func TestOldStapleCostsOneRequestInEachMaxAge(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		v := w.verifier(nil)
		staple := w.response(w.ca, forAWeek)
		time.Sleep(2 * time.Hour)
		w.replay(staple) // as a responder does that signs its answers ahead
		for range 40 {
			w.check(v, 0, staple)
			time.Sleep(time.Minute)
		}
		w.wantRequests(1)
		w.responderSays(revoked)
		time.Sleep(20 * time.Minute)
		w.check(v, 1047, staple)
	})
}

func TestOldCachedAnswerHidesNothing(t *testing.T) {
	for name, age := range map[string]func(*world, *trust.Verifier){
		"no longer renewed": func(*world, *trust.Verifier) { time.Sleep(6 * 24 * time.Hour) },
		"a shorter maximum": func(w *world, v *trust.Verifier) {
			time.Sleep(2 * time.Second)
			config := w.config()
			config.OCSPMaxAge = time.Second
			must(0, v.Reconfigure(config))
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(t)
				w.responderSays(forAWeek)
				v := w.verifier(nil)
				w.check(v, 0)
				age(w, v)
				w.takeResponderDown()
				w.check(v, 0)
				w.responderSays(revoked)
				w.check(v, 1047)
			})
		})
	}
}

func TestOlderGoodAnswerUndoesNothing(t *testing.T) {
	for want, later := range map[scenario.Code]func(*ocsp.Response){1047: onHold, 1044: unknown} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t)
			v := w.verifier(nil)
			older := w.response(w.ca, forAWeek)
			time.Sleep(time.Minute)
			w.responderSays(later)
			w.check(v, want)
			w.check(v, want, older) // though it is recent
			w.replay(older)
			w.check(v, want)
			w.check(v, want, older)

			time.Sleep(time.Second)
			w.responderSays(nil)
			w.check(v, 0, older)
		})
	}
}

func TestRequestsNameOnlyTheSignerAndHaveNoNonce(t *testing.T) {
	w := newWorld(t)
	w.respondWith(func(r *http.Request) (*http.Response, error) {
		if bare := must(ocsp.CreateRequest(w.signer.Cert, w.ca.Cert, nil)); r.ContentLength != int64(len(bare)) {
			t.Errorf("the request has %d bytes, and one without extensions %d", r.ContentLength, len(bare))
		}
		return httpResponse(http.StatusOK, w.response(w.ca, nil)), nil
	})
	template := responderTemplate()
	template.IsCA = true
	template.KeyUsage |= x509.KeyUsageCertSign
	template.OCSPServer = []string{"http://ocsp.test/root"}
	w.ca = must(w.root.Issue(template))
	w.signer = w.issue(nil)
	w.check(w.verifier(nil), 0)
	w.wantRequests(1)
}

func TestResponseThatSaysBothGoodAndRevoked(t *testing.T) {
	type data struct {
		ResponderID, ProducedAt asn1.RawValue
		Responses               []asn1.RawValue
	}
	w := newWorld(t)
	dataOf := func(edit func(*ocsp.Response)) (d data) {
		must(asn1.Unmarshal(must(ocsp.ParseResponse(w.response(w.ca, edit), nil)).TBSResponseData, &d))
		return d
	}
	both := dataOf(nil)
	both.Responses = append(both.Responses, dataOf(revoked).Responses...)
	signature := must(crypto.SignMessage(w.ca.Key, rand.Reader, must(asn1.Marshal(both)), crypto.SHA256))
	w.check(w.verifier(nil), 1047, must(asn1.Marshal(struct {
		Data      data
		Algorithm pkix.AlgorithmIdentifier
		Signature asn1.BitString
	}{
		both, pkix.AlgorithmIdentifier{Algorithm: []int{1, 2, 840, 10045, 4, 3, 2}},
		asn1.BitString{Bytes: signature, BitLength: 8 * len(signature)},
	})))
}
