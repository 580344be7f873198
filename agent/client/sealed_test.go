package client_test

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/control"
	"apdugate/agent/receipt"
	"apdugate/agent/sandbox"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/devpki"
	"apdugate/scenario/trust"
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

func TestAClientThatSealsNeverFallsBack(t *testing.T) {
	sealing := startSealed(t, sandbox.Options{Sealed: true})
	plain := startSealed(t, sandbox.Options{})
	otherCA, _ := devpki.SelfSigned(devpki.CA("other"))
	stranger, _ := otherCA.Issue(devpki.Client(sandbox.Client))
	gatewayKey, _ := trust.ReadKeys(filepath.Join(sealing.Dir, "demo.pem"))
	for name, test := range map[string]struct {
		edit func(*client.Options)
		want error
		says string
	}{
		"no sealing there": {func(o *client.Options) { o.Brokers = []string{plain.Broker} }, client.ErrNotSealed, "has no sealingKey"},
		"another CA":       {func(o *client.Options) { o.GatewayCAs[0] = otherCA.Cert }, client.ErrNotSealed, "trust anchor"},
		"a stolen gateway": {func(o *client.Options) { o.Distrust = gatewayKey }, client.ErrNotSealed, "distrusted"},
		"a stranger":       {func(o *client.Options) { o.Identity = new(stranger.TLS()) }, scenario.CodeNotSealed, "could have written"},
	} {
		options, _ := sealing.ClientOptions(sandbox.Client)
		test.edit(&options)
		c, err := client.Dial(t.Context(), options)
		if err != nil {
			t.Fatal(err)
		}
		cards, err := c.Cards(t.Context(), client.Target{Device: sandbox.Device})
		if cards != nil || !errors.Is(err, test.want) || !strings.Contains(err.Error(), test.says) {
			t.Errorf("%s: got %v and %v", name, cards, err)
		}
		c.Close()
	}

	for says, edit := range map[string]func(*client.Options){
		"no trust anchor":              func(o *client.Options) { o.GatewayCAs = []*x509.Certificate{} },
		"needs the gateway's CA":       func(o *client.Options) { o.GatewayCAs = nil },
		"the client's own certificate": func(o *client.Options) { o.Identity = nil },
		`not for "pharmacy"`:           func(o *client.Options) { o.Name = sandbox.OtherClient },
	} {
		options, _ := sealing.ClientOptions(sandbox.Client)
		edit(&options)
		if err := options.Validate(); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("got %v, want %q", err, says)
		}
	}
}

func TestASealedRequestThatItsCallerRepeatsGetsTheFirstReply(t *testing.T) {
	box := startSealed(t, sandbox.Options{Sealed: true})
	c, err := box.Dial(t.Context(), sandbox.Client)
	if err != nil {
		t.Fatal(err)
	}
	request := api.Request{ID: "mine", Op: api.StartCardSession}
	first, firstErr := c.Do(t.Context(), sandbox.Device, request)
	again, err := c.Do(t.Context(), sandbox.Device, request)
	if firstErr != nil || err != nil || again.SessionID != first.SessionID {
		t.Errorf("got %+v and %v, then %+v and %v", first, firstErr, again, err)
	}
}

func TestAGatewaysChangeOfCAIsNamed(t *testing.T) {
	box := startSealed(t, sandbox.Options{Sealed: true})
	c, err := box.Dial(t.Context(), sandbox.Client)
	if err != nil {
		t.Fatal(err)
	}
	target := client.Target{Device: sandbox.Device}
	if _, err := c.Cards(t.Context(), target); err != nil {
		t.Fatal(err)
	}
	otherCA, _ := devpki.SelfSigned(devpki.CA("other"))
	renewed, _ := otherCA.Issue(devpki.Client(string(sandbox.Device)))
	base := filepath.Join(box.Dir, string(sandbox.Device))
	if err := errors.Join(os.Remove(base+".pem"), os.Remove(base+".key"), renewed.Save(base)); err != nil {
		t.Fatal(err)
	}
	socket := filepath.Join(box.Dir, "control.sock")
	if _, err := control.Ask(t.Context(), socket, control.Request{Op: control.Reload}, time.Minute); err != nil {
		t.Fatal(err)
	}
	for try := 0; !errors.Is(err, client.ErrNotSealed); try++ { // the new status may be a moment behind
		ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
		_, err = c.Cards(ctx, target)
		cancel()
		if err == nil || try == 100 {
			t.Fatalf("try %d: got %v", try, err)
		}
	}
}
