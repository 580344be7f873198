package agent_test

import (
	"bytes"
	"context"
	"strings"
	"sync/atomic"
	"testing"

	"apdugate/agent/api"
	"apdugate/agent/control"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

const can = "987654"

// jammedCard can have its answers changed in the air.
type jammedCard struct {
	sim.Card
	jammed atomic.Bool
}

func (c *jammedCard) Process(ctx context.Context, command []byte) []byte {
	response := c.Card.Process(ctx, command)
	if c.jammed.Load() {
		response[len(response)-3] ^= 1
	}
	return response
}

func startContactless(t *testing.T) (*gateway, *jammedCard) {
	g, card := start(t), &jammedCard{Card: must(sim.NewEGK()).Contactless(can)}
	g.event(api.CardInserted)
	g.card = sim.Record(card)
	g.front.Insert(g.card)
	g.event(api.CardInserted)
	g.card.Take()
	return g, card
}

func withCAN(request api.Request, can string) api.Request {
	request.CAN = can
	return request
}

func (g *gateway) wantFree() {
	g.t.Helper()
	if g.call("practice", api.Request{Op: api.GetCards}, 0).Cards[0].Locked {
		g.t.Fatal("the card is locked")
	}
}

func TestContactlessCardInBothProfiles(t *testing.T) {
	g, _ := startContactless(t)
	for _, opener := range []api.Request{signed(g.signer, content("", 0)), {Op: api.StartCardSession}} {
		g.call("practice", opener, 9003)
		g.call("practice", withCAN(opener, "98765"), 4000)
		g.wantCardLog()
		g.call("practice", withCAN(opener, "987655"), 9003)
		g.wantFree()

		id := g.call("practice", withCAN(opener, can), 0).SessionID
		last := content(id, 1, readGDO, readMissing)
		last.TimeSpan = 0
		request := signed(g.signer, last)
		if last.Counter = 0; opener.Op == api.StartCardSession {
			request = g.jwt(last)
		}
		results := must(g.call("practice", request, 4284).Results())
		if len(results) != 2 || !bytes.HasPrefix(results[0], []byte{0x5A, 0x0A}) || results[1].Status() != 0x6A82 {
			t.Errorf("got %X", results)
		}
		g.card.Take()
	}
	g.stop()
	g.locked(func() {
		if strings.Contains(g.public.String(), can) || strings.Contains(g.public.String(), "987655") {
			t.Error("a CAN is in the log or an event")
		}
	})
}

func TestContactlessSessionRules(t *testing.T) {
	g, card := startContactless(t)
	opener := signed(g.signer, content("", 0))
	id := g.call("practice", withCAN(opener, can), 0).SessionID
	g.card.Take()
	g.call("practice", opener, 9003) // and the live session goes on
	g.call("practice", signed(g.signer, content(id, 1, readGDO, scenario.Command{0x00, 0xB0, 0, 0, 9, 9})), 4286)
	g.wantCardLog()
	g.call("practice", signed(g.signer, content(id, 1, readGDO)), 0)
	g.card.Take()

	card.jammed.Store(true)
	if reply := g.call("practice", signed(g.signer, content(id, 2, readGDO, readGDO)), 9003); !reply.InDoubt || len(statusWords(reply)) > 0 {
		t.Errorf("got %+v", reply)
	}
	if log := g.card.Take(); len(log) != 2 || log[1] != nil {
		t.Errorf("the card saw %X, and not one command and a reset", log)
	}
	g.wantFree()
}

func TestContactCardIgnoresTheCAN(t *testing.T) {
	g := start(t)
	g.call("practice", withCAN(signed(g.signer, content("", 0)), can), 0)
	g.wantCardLog(nil)
}

// shortReader refuses extended length.
type shortReader struct{ sim.Card }

func (r shortReader) Process(ctx context.Context, command []byte) []byte {
	if apdu.IsExtended(command) {
		return apdu.NewResponse(nil, 0x6700)
	}
	return r.Card.Process(ctx, command)
}

func TestSelfTestTriesExtendedLengthOnAContactlessEGK(t *testing.T) {
	g, card := startContactless(t)
	for _, isShort := range []bool{false, true} {
		if isShort {
			g.front.Insert(shortReader{card})
			g.event(api.CardInserted)
		}
		got := must(g.dialLocally().Do(t.Context(), control.Request{Op: control.RunSelfTest})).SelfTest
		if got.NoExtendedLength != isShort {
			t.Errorf("got %+v", got)
		}
	}
}
