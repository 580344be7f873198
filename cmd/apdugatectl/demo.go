package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"apdugate/agent/api"
	"apdugate/agent/sandbox"
	"apdugate/cmd/internal/cli"
	"apdugate/drivers/sim"
)

type demoCommand struct {
	Card string `arg:"" optional:"" enum:"egk,door,carshare" default:"egk" help:"The card to show: egk, door or carshare."`
	Keep bool   `help:"Stay up afterwards, and print commands to try."`
}

func (c *demoCommand) Run(ctx context.Context) error {
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGHUP) // a closed terminal must not leave keys behind
	defer stop()
	egk, err := sim.NewEGK()
	if err != nil {
		return err
	}
	t := &tour{card: &countingCard{Card: egk}, events: make(chan api.Event, 64)}
	t.box, err = sandbox.Start(ctx, sandbox.Options{Card: t.card, OnEvent: func(event api.Event) {
		select {
		case t.events <- event:
		default:
		}
	}})
	if err != nil {
		return err
	}
	defer t.box.Close()
	cli.Printf("Started a broker, a throw-away PKI with OCSP, a gateway and a simulated card.\n")
	play := map[string]func(context.Context) (invitation, error){"egk": t.showEGK, "door": t.showDoor, "carshare": t.showCarshare}[c.Card]
	invited, err := play(ctx)
	if err != nil {
		return fmt.Errorf("the demo did not go as it should: %w", err)
	}
	cli.Printf("\nAll went as it should.\n")
	if !c.Keep {
		cli.Printf("Add --keep to go on by yourself. There are demos of egk, door and carshare.\n")
		return nil
	}
	if err := invited.print(t.box); err != nil {
		return err
	}
	<-ctx.Done()
	return nil
}

// invitation is the shell commands with which a person can go on.
type invitation []string

func (lines invitation) print(box *sandbox.Sandbox) error {
	self, err := os.Executable() // under "go run" too, it lasts as long as we do
	if err != nil {
		return err
	}
	cli.Printf("\nIt stays up until you interrupt it. Paste this into another terminal:\n\n")
	cli.Printf("apdugatectl() { %s \"$@\"; }\n", quote(self))
	cli.Printf("export APDUGATE_BROKER=%s APDUGATE_DEVICE=%s APDUGATE_CLIENT=%s\n", box.Broker, sandbox.Device, sandbox.Client)
	cli.Printf("export APDUGATE_SIGNER_CERT=%s\n", quote(filepath.Join(box.Dir, "signer.pem")))
	cli.Printf("export APDUGATE_SIGNER_KEY=%s\n", quote(filepath.Join(box.Dir, "signer.key")))
	for _, line := range lines {
		cli.Printf("%s\n", line)
	}
	return nil
}

// quote makes a path one word for a POSIX shell.
func quote(path string) string { return "'" + strings.ReplaceAll(path, "'", `'\''`) + "'" }
