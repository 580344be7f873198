package sealing

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"

	"apdugate/agent/api"
	"apdugate/agent/internal/news"
	"apdugate/agent/internal/news/newstest"
	"apdugate/agent/internal/seal"
	"apdugate/agent/internal/seal/sealtest"
	"apdugate/scenario/devpki"
)

const device api.Device = "gw"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type rig struct {
	sealtest.PKI
	credentials *Credentials
	gateway     *Gateway
	client      sealtest.Client
	news        newstest.Recorder
}

func (r *rig) Sealing() *Credentials { return r.credentials }

func newRig() *rig {
	r := &rig{PKI: sealtest.NewPKI()}
	r.credentials = &Credentials{Identity: r.Identity(string(device)), Clients: r.Peers}
	r.gateway = New(Parts{Device: device, BootID: "boot", Settings: r, News: &r.news})
	r.client = r.Client("practice")
	return r
}

func (r *rig) seal(id string) []byte {
	return r.client.Seal(device, must(r.gateway.Offer()), api.Request{ID: id, Op: api.GetCards})
}

func TestAReplyNamesItsRequestAndItsClient(t *testing.T) {
	r := newRig()
	payload, request, err := r.gateway.Open("practice", r.seal("r1"))
	if err != nil || request.CameBefore {
		t.Fatal(err)
	}
	ok := must(request.Seal(api.Reply{ID: "r1", Status: api.OK}))
	reply, _ := r.client.Open(device, ok)
	if reply.Request != seal.Digest(payload) || reply.Client != "practice" || reply.Time.IsZero() {
		t.Errorf("got %+v", reply)
	}
	if _, _, err := r.gateway.Open("clinic", r.seal("r2")); !strings.Contains(fmt.Sprint(err), `not for "clinic"`) {
		t.Errorf("on another's topic: %v", err)
	}
}

func TestNoRequestIsNewTwiceHoweverManyFollow(t *testing.T) {
	r := newRig()
	r.gateway.perKey = 4
	var recorded [][]byte
	offers := map[string]bool{}
	for i := range 22 {
		offers[must(r.gateway.Offer())] = true
		recorded = append(recorded, r.seal(fmt.Sprint(i)))
		if _, request, err := r.gateway.Open("practice", recorded[i]); err != nil || request.CameBefore {
			t.Fatalf("request %d: %v", i, err)
		}
		for earlier, message := range recorded {
			_, request, err := r.gateway.Open("practice", message)
			isRecent := i-earlier < 4
			if err == nil && !request.CameBefore || err != nil && (isRecent || !errors.Is(err, seal.ErrOtherKey)) {
				t.Fatalf("request %d after %d: got %+v and %v", earlier, i, request, err)
			}
		}
	}
	if told := newstest.All[news.Changed](&r.news); len(told) != 5 || len(offers) != 6 || len(r.gateway.keys) != 2 {
		t.Errorf("%d changes were told of %d keys, and %d are kept", len(told), len(offers), len(r.gateway.keys))
	}
}

func TestAReloadKeepsTheKeyAndAStartDoesNot(t *testing.T) {
	r := newRig()
	before := must(r.gateway.Offer())
	message := r.seal("r1")
	r.credentials = &Credentials{Identity: r.Identity(string(device)), Clients: r.Peers}
	renewed := must(r.Peers.OpenOffer(must(r.gateway.Offer()), device))
	if !renewed.Chain[0].Equal(r.credentials.Identity.Certificate) || !renewed.Key.Equal(must(r.Peers.OpenOffer(before, device)).Key) {
		t.Error("a new certificate does not sign the same key")
	}
	if _, _, err := New(r.gateway.parts).Open("practice", message); !errors.Is(err, seal.ErrOtherKey) {
		t.Errorf("after a restart: %v", err)
	}
	r.credentials = nil
	if _, _, err := r.gateway.Open("practice", message); !errors.Is(err, errOff) || must(r.gateway.Offer()) != "" {
		t.Errorf("with sealing off: %v", err)
	}
}

// BenchmarkOpen gives what a request costs, and what junk does.
func BenchmarkOpen(b *testing.B) {
	r := newRig()
	key := must(r.Peers.OpenOffer(must(r.gateway.Offer()), device)).Key
	namesake := must(devpki.SelfSigned(devpki.CA("ca")))
	forger := must(namesake.Issue(devpki.Client("practice"))).TLS()
	for range 9 {
		forger.Certificate = append(forger.Certificate, must(namesake.Issue(devpki.CA("ca"))).Cert.Raw)
	}
	forged := must(must(seal.NewIdentity(forger, "practice")).Sign(seal.TypeRequest, []byte("{}")))
	for name, message := range map[string][]byte{
		"good":             r.seal("r1"),
		"no JWE":           bytes.Repeat([]byte("eyJ9."), 4),
		"another key":      must(seal.NewKey().Public().Encrypt("junk")),
		"a forger's chain": must(key.Encrypt(forged)),
	} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if _, _, err := r.gateway.Open("practice", message); (err == nil) != (name == "good") {
					b.Fatal(err)
				}
			}
		})
	}
}
