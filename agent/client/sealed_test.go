package client_test

import (
	"bytes"
	"context"
	"errors"
	"testing"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/receipt"
	"apdugate/agent/sandbox"
	"apdugate/drivers/sim"
	"apdugate/scenario"
)

func startSealed(t *testing.T, options sandbox.Options) *sandbox.Sandbox {
	box, err := sandbox.Start(t.Context(), options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(box.Close)
	return box
}

func TestSealedSessionLeavesAReceipt(t *testing.T) {
	echo := sim.Func(func(_ context.Context, command []byte) []byte { return append(bytes.Clone(command), 0x90, 0x00) })
	box := startSealed(t, sandbox.Options{Card: echo, Sealed: true})
	options, _ := box.ClientOptions(sandbox.Client)
	c, err := box.Dial(t.Context(), sandbox.Client)
	if err != nil {
		t.Fatal(err)
	}
	s, err := c.Open(t.Context(), client.Target{Device: sandbox.Device}, box.Signer, client.SessionOptions{CAN: "123456", KeepReceipt: true})
	if err != nil {
		t.Fatal(err)
	}
	command := scenario.Command{0x80, 0xCA, 0xFE, 0x00}
	if _, err := s.Finish(t.Context(), scenario.Scenario7816{command}); err != nil {
		t.Fatal(err)
	}
	kept, err := receipt.Decode(s.Receipt().Encode())
	if err != nil {
		t.Fatal(err)
	}
	proofs, err := kept.Verify(receipt.Trust{GatewayCAs: options.GatewayCAs})
	if err != nil || len(proofs) != 1 {
		t.Fatalf("got %d proofs, and %v", len(proofs), err)
	}
	proof := proofs[0]
	results, _ := proof.Reply.Results()
	if proof.Client != sandbox.Client || proof.Device != sandbox.Device || proof.Request.CAN != "" || !bytes.Equal(results[0].Data(), command) {
		t.Errorf("got %+v", proof)
	}

	stranger, _ := box.Dial(t.Context(), "stranger")
	_, refusal, err := stranger.DoWithReceipt(t.Context(), sandbox.Device, api.Request{Op: api.GetCards})
	if !errors.Is(err, scenario.CodeNotAdmitted) || len(refusal.Exchanges) != 1 {
		t.Errorf("a stranger got %v, and %d signed replies", err, len(refusal.Exchanges))
	}
}
