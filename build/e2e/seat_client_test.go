//go:build e2e

package e2e

import (
	"testing"

	"apdugate/agent/api"
	"apdugate/drivers/sim"
	"apdugate/scenario"
)

// The pharmacy is admitted, has a signer that the gateway trusts, and has learnt the practice's ids and handles.
func TestClientCannotUseWhatIsAnothers(t *testing.T) {
	in := install(t, newLabelCard())
	practice, pharmacy, signer := in.dial(), in.dialAs("pharmacy", patience), in.signer()
	practicesContext := api.Context{Mandant: "m1", Workplace: "w1"}

	t.Run("session", func(t *testing.T) {
		forEachProfile(t, func(t *testing.T, p sessionProfile) {
			session := p.open(t, practice, gw01, signer)
			intruding := p.request(signer, session.ID(), 1, "intruding")
			refusal := scenario.CodeLocked
			if p.isJWT {
				refusal = scenario.CodeUnknownSession
			}
			askGateway(t, pharmacy, "a scenario", intruding, refusal)
			askGateway(t, pharmacy, "a wrong counter", p.request(signer, session.ID(), 9, "intruding"), refusal)
			askGateway(t, pharmacy, "an opener", p.opener(signer), scenario.CodeLocked)
			stop := api.Request{Op: api.StopCardSession, SessionID: session.ID()}
			askGateway(t, pharmacy, "a stop", stop, scenario.CodeUnknownSession)
			posing := intruding
			posing.Context = practicesContext
			askGateway(t, pharmacy, "the owner's context", posing, scenario.CodeNotAdmitted)
			wantRun(t, in.card)

			askGateway(t, practice, "control: the owner sends the same", intruding, 0)
			wantRun(t, in.card, "intruding")
			must(0, jwtProfile.open(t, practice, gw01, signer).Close(t.Context()))
		})
	})

	t.Run("reader", func(t *testing.T) {
		handle := must(practice.Cards(t.Context(), gw01))[0].Handle
		confine := func() { in.reconfigure(`["w2"]`, `["w2"]`+"\nreaders = ['* 00 01']") }
		forEachProfile(t, func(t *testing.T, p sessionProfile) {
			in.reconfigure()
			opener := p.opener(signer)
			opener.CardHandle = handle
			id := askGateway(t, pharmacy, "control: without the rule", opener, 0).SessionID
			askGateway(t, pharmacy, "control: without the rule", p.request(signer, id, 1, "in reach"), 0)
			wantRun(t, in.card, "in reach")

			confine()
			next := p.request(signer, id, 2, "out of reach")
			next.CardHandle = handle
			askGateway(t, pharmacy, "a session from before the rule", next, scenario.CodeOutOfReach)
			askGateway(t, pharmacy, "by the card's handle", opener, scenario.CodeOutOfReach)
			askGateway(t, pharmacy, "as the default card", p.opener(signer), scenario.CodeNoCard)
			for _, context := range []api.Context{practicesContext, {Mandant: "m1"}, {Workplace: "w1"}} {
				opener.Context = context
				askGateway(t, pharmacy, "in the practice's context", opener, scenario.CodeNotAdmitted)
			}
			if cards := must(pharmacy.Cards(t.Context(), gw01)); len(cards) > 0 {
				t.Errorf("it is shown %+v", cards)
			}
			wantUntouched(t, in.card)
		})
	})
}

// wantUntouched allows neither a command nor a reset.
func wantUntouched(t *testing.T, card *sim.Recorder) {
	t.Helper()
	if log := card.Take(); len(log) > 0 {
		t.Errorf("the card saw %X, where an empty entry is a reset", log)
	}
}
