package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"apdugate/cmd/apdugatectl/internal/demo"
	"apdugate/cmd/internal/cli"
	"apdugate/cmd/internal/transcript"
)

type demoCommand struct {
	Card string `arg:"" optional:"" enum:"egk,door,carshare" default:"egk" help:"The card to show: egk, door or carshare."`
	Keep bool   `help:"Stay up afterwards, and print commands to try."`
}

func (c *demoCommand) Run(ctx context.Context) error {
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGHUP) // a closed terminal must not leave keys behind
	defer stop()
	installation, err := demo.Start(ctx, demoPrinter{})
	if err != nil {
		return err
	}
	defer installation.Close()
	cli.Printf("Started a broker, a throw-away PKI with OCSP, a gateway and a simulated card.\n")
	shellLines, err := installation.Show(ctx, demo.Card(c.Card))
	if err != nil {
		return err
	}
	cli.Printf("\nAll went as it should.\n")
	if !c.Keep {
		cli.Printf("Add --keep to go on by yourself. There are demos of egk, door and carshare.\n")
		return nil
	}
	if err := printLinesToPaste(shellLines); err != nil {
		return err
	}
	<-ctx.Done()
	return nil
}

func printLinesToPaste(lines []string) error {
	self, err := os.Executable() // under "go run" too, it lasts as long as we do
	if err != nil {
		return err
	}
	cli.Printf("\nIt stays up until you interrupt it. Paste this into another terminal:\n\n")
	cli.Printf("apdugatectl() { %s \"$@\"; }\n", demo.Quote(self))
	for _, line := range lines {
		cli.Printf("%s\n", line)
	}
	return nil
}

type demoPrinter struct{}

func (demoPrinter) Step(number int, title string) { cli.Printf("\n%d. %s\n", number, title) }

func (demoPrinter) Line(text string) { cli.Printf("%s\n", text) }

func (demoPrinter) Exchanges(exchanges []transcript.Exchange) { transcript.Print(exchanges) }
