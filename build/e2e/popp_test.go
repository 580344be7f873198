//go:build e2e

package e2e

import (
	"bytes"
	"context"
	"slices"
	"testing"
	"time"

	"apdugate/agent/client"
	"apdugate/build/internal/shared"
	"apdugate/drivers/sim"
	"apdugate/scenario"
)

// replayingEGK has a sample card's files, and gives that card's recorded answers
// to the cryptographic commands, in their recorded order. A reset starts
// the recording again, so the sequence works only if the card's state lasts.
type replayingEGK struct {
	sim.Card
	recorded []shared.Exchange
	next     int
}

func (c *replayingEGK) Reset() {
	c.next = 0
	c.Card.Reset()
}

func (c *replayingEGK) Process(ctx context.Context, command []byte) []byte {
	if c.next < len(c.recorded) && bytes.Equal(command, c.recorded[c.next].Command) {
		c.next++
		return c.recorded[c.next-1].Response
	}
	return c.Card.Process(ctx, command)
}

// TestPoPPContactSequence plays a PoPP service's four scenarios for a contact card.
func TestPoPPContactSequence(t *testing.T) { forEachEGK(t, poppContactSequence) }

func poppContactSequence(t *testing.T, egk sampleEGK) {
	recorded := egk.authentication
	in := install(t, &replayingEGK{Card: egk.card(), recorded: recorded})
	command := func(digits string) scenario.Command { return unhex(digits) }
	strict, reading := scenario.Expect{0x9000}, scenario.Expect{0x9000, 0x6281}
	authenticate := scenario.Scenario7816{strict}
	for _, exchange := range recorded[1:9] { // choose the key, import three certificates, first step
		authenticate = append(authenticate, scenario.Command(exchange.Command))
	}

	in.run("apdugatectl pki staple -o staple.der")
	service := in.signer().WithStaple(in.read("staple.der"))
	in.reload("reloaded", "[trust]", "[trust]\nocsp_url = 'http://127.0.0.1:1'") // the staple has to do
	session := must(in.dial().Start(t.Context(), gw01, nil, client.SessionOptions{}))
	var all scenario.ResultList
	for counter, step := range []struct {
		elements scenario.Scenario7816
		span     time.Duration
	}{
		{scenario.Scenario7816{strict, command("00a4040c07d2760001448000"), reading, command("00b0910000")}, 10 * time.Second},
		{scenario.Scenario7816{reading, command("00b0870000"), command("00b0860000"), strict, command("80ca0100000000")}, 10 * time.Second},
		{authenticate, 10 * time.Second},
		{scenario.Scenario7816{strict, scenario.Command(recorded[9].Command), command("00a4040c0aa000000167455349474e"), reading, command("00b08400000000")}, 0},
	} {
		token := must(service.JWT(scenario.Scenario{SessionID: []byte(session.ID()), Counter: counter, TimeSpan: step.span, Elements: step.elements}))
		results, err := session.Forward(t.Context(), token)
		if err != nil {
			t.Fatalf("scenario %d: %v", counter, err)
		}
		all = append(all, results...)
	}
	var sizes []int
	for _, response := range all {
		sizes = append(sizes, len(response.Data()))
	}
	want := []int{0, 45, 220, 222, len(recorded[0].Response) - 2, 0, 0, 0, 0, 0, 0, 0, 69, 0, 0, len(egk.certificate)}
	if !slices.Equal(sizes, want) || !bytes.Equal(all[12], recorded[8].Response) {
		t.Errorf("the responses have %v bytes, want %v", sizes, want)
	}
	if must(in.dial().Cards(t.Context(), gw01))[0].Locked {
		t.Error("the last scenario left the card locked")
	}
}
