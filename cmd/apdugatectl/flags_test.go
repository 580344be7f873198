package main

import (
	"context"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"apdugate/agent/sandbox"
	"apdugate/drivers/sim"
	"apdugate/scenario/apdu"
)

// inShortReader is a card behind a reader without extended length.
type inShortReader struct{ sim.Card }

func (c inShortReader) Process(ctx context.Context, command []byte) []byte {
	if apdu.IsExtended(command) {
		return apdu.NewResponse(nil, 0x6700)
	}
	return c.Card.Process(ctx, command)
}

func TestAdviceNamesTheCause(t *testing.T) {
	egk, err := sim.NewEGK()
	if err != nil {
		t.Fatal(err)
	}
	contactless := egk.Contactless(sim.DefaultCAN)
	for name, c := range map[string]struct {
		card                   sim.Card
		can, script, says, not string
	}{
		"no CAN":             {contactless, "", "00B0820000", "hint: --can", "extended"},
		"wrong CAN":          {contactless, "000000", "00B0820000", "hint: --can", "extended"},
		"short reader":       {inShortReader{contactless}, sim.DefaultCAN, "00B0820000", "lack extended length", "--can"},
		"short, no PACE":     {inShortReader{egk}, "", "00B08200000000", "lack extended length", "--can"},
		"other wrong length": {egk, "", "0084000001", "answered 6700", "extended"},
	} {
		t.Run(name, func(t *testing.T) {
			box, err := sandbox.Start(t.Context(), sandbox.Options{Card: c.card})
			if err != nil {
				t.Fatal(err)
			}
			defer box.Close()
			send := exec.CommandContext(t.Context(), "apdugatectl", "send", "-", "--can="+c.can,
				"--broker", box.Broker, "--device", string(sandbox.Device), "--client", sandbox.Client,
				"--signer-cert", filepath.Join(box.Dir, "signer.pem"), "--signer-key", filepath.Join(box.Dir, "signer.key"))
			send.Stdin = strings.NewReader(c.script)
			output, err := send.CombinedOutput()
			if err == nil || !strings.Contains(string(output), c.says) || strings.Contains(string(output), c.not) {
				t.Errorf("%v\n%s", err, output)
			}
		})
	}
}
