//go:build e2e

package e2e

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/scenario/devpki"
)

// sealedJunk returns messages for gw-01 that look sealed, of which the well-formed cost it the most.
func (s *sealedSeat) sealedJunk(name string) (junk [][]byte) {
	random := rand.NewChaCha8([32]byte{})
	noise := func(size int) string {
		data := make([]byte, size)
		must(random.Read(data))
		return base64.RawURLEncoding.EncodeToString(data)
	}
	stranger := must(lookalikeOf(s.ca).Issue(devpki.Client(name)))
	for _, size := range []int{100, 20_000, 100_000} {
		wellFormed := s.sealAs(stranger, api.Request{Op: api.SecureSendAPDU, SignedScenario: noise(size)})
		header, _, _ := strings.Cut(string(wellFormed), ".")
		rest := ".." + noise(12) + "." + noise(size) + "." + noise(16)
		junk = append(junk, wellFormed, []byte(header+rest), []byte("e"+noise(99)+rest))
	}
	return junk
}

// flood sends junk as fast as the gateway takes it, until stop is called.
func (s *sealedSeat) flood(topic string, junk [][]byte) (stop func()) {
	done := make(chan struct{})
	var flooding sync.WaitGroup
	flooding.Go(func() {
		for s.awaitReceipt(topic) {
			select {
			case <-done:
				return
			default:
			}
			for _, message := range junk {
				s.deliver(topic, message)
			}
		}
		s.t.Error("the gateway has stopped reading")
	})
	return func() {
		close(done)
		flooding.Wait()
	}
}

// The flood fills all the room that the gateway has for it before the first session, and lasts beyond the last.
func TestSealedJunkStarvesNoOtherClient(t *testing.T) {
	for _, name := range []string{"stranger", "clinic"} {
		t.Run(name, func(t *testing.T) {
			s := takeSealedSeat(t, cmsProfile)
			sealed := s.dialSealed("practice")
			plain := s.dial(client.Options{Name: "pharmacy"})
			stop := sync.OnceFunc(s.flood(s.one.Request(name), s.sealedJunk(name)))
			defer stop()
			s.next(0, s.one.Reply(name), "waiting to be opened")

			for _, profile := range []sessionProfile{cmsProfile, jwtProfile} {
				s.profile = profile
				label := fmt.Sprint("a sealed debit in ", profile.name)
				s.finish(s.open(sealed, s.one), label).wantAnswer()
				must(profile.open(t, plain.Client, gw01, s.signer).Finish(t.Context(), labelledAll("plain")))
				s.wantRuns([]string{label, cardReset, "plain"}, nil)
			}
			// A small request can slip in between the junk. This one needs room of its own.
			large := api.Request{Op: api.GetCards, Document: strings.Repeat(" ", 500_000)}
			askGateway(t, sealed.Client, "a large request", large, 0)
			stop()
			for _, reply := range s.since(0, s.one.Reply("practice")) {
				if bytes.HasPrefix(reply, []byte("{")) {
					t.Errorf("the sealed client was turned away: %s", reply)
				}
			}
			s.wantNothingLearned()
		})
	}
}
