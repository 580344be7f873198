package main

import (
	"bufio"
	"context"
	"maps"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"apdugate/cmd/internal/cli"
	"apdugate/drivers/sim"
	"apdugate/drivers/sim/pn532sim"
)

type simPN532 struct {
	Image  string   `placeholder:"FILE" help:"A card image in JSON. The default is a card with made-up contents."`
	CAN    string   `default:"123123" help:"The card's access number."`
	Link   string   `placeholder:"PATH" help:"A symbolic link to make to the terminal, for a configuration to name."`
	Fault  []string `placeholder:"KIND" help:"A fault to inject. The kinds are listed above."`
	Every  int      `default:"12" help:"Each fault strikes once in this many frames to the card."`
	Behave []string `placeholder:"WAY" help:"How the chip or the card differs. The behaviours are listed above."`
}

// sigTTIN is given by number so that this file compiles on Windows too.
const sigTTIN = syscall.Signal(21)

var faultKinds = map[string]pn532sim.FaultKind{
	"corrupt-command": pn532sim.CorruptCommand,
	"corrupt-ack":     pn532sim.CorruptACK,
	"lost-ack":        pn532sim.LostACK,
	"corrupt-reply":   pn532sim.CorruptReply,
	"lost-reply":      pn532sim.LostReply,
	"noise":           pn532sim.Noise,
	"radio-error":     pn532sim.RadioError,
	"lost-block":      pn532sim.LostBlock,
	"lost-answer":     pn532sim.LostAnswer,
	"damaged-answer":  pn532sim.DamagedAnswer,
}

func faultNames() string { return strings.Join(slices.Sorted(maps.Keys(faultKinds)), ", ") }

func behaviourNames() string { return strings.Join(pn532sim.BehaviourNames(), ", ") }

func (*simPN532) Help() string {
	return `Enter takes the card away and puts it back. The faults are ` + faultNames() + `.
The behaviours are ` + behaviourNames() + `.

Example, for a [[reader]] with driver = "pn532", bus = "uart" and this port:

    apdugatectl sim pn532 --link /tmp/pn532`
}

func (c *simPN532) Run(ctx context.Context) error {
	ctx, stopHearing := signal.NotifyContext(ctx, syscall.SIGHUP) // so that the link is removed
	defer stopHearing()
	egk, err := loadCard(c.Image)
	if err != nil {
		return err
	}
	card, err := overTheRadio(egk, c.CAN)
	if err != nil {
		return err
	}
	chip := pn532sim.New()
	for i, name := range c.Fault {
		kind := faultKinds[strings.ToLower(name)]
		if kind == 0 || c.Every < 1 {
			return cli.Usagef("--fault takes %s, and --every a number from 1 on", faultNames())
		}
		chip.Inject(pn532sim.Fault{
			Kind: kind, Command: pn532sim.DataExchange, Skip: c.Every - 1 + i, Every: c.Every, Bit: 5*8 + 1,
		})
	}
	var behaviour pn532sim.Behaviour
	for _, name := range c.Behave {
		one := pn532sim.BehaviourNamed(strings.ToLower(name))
		if one == 0 {
			return cli.Usagef("--behave takes %s", behaviourNames())
		}
		behaviour |= one
	}
	chip.Behave(behaviour)
	chip.Insert(card)
	path, stop, err := chip.ServeTerminal()
	if err != nil {
		return err
	}
	defer stop()
	if c.Link != "" {
		if err := os.Symlink(path, c.Link); err != nil {
			return cli.Hint(err, "remove it if an earlier run left it behind")
		}
		defer os.Remove(c.Link)
	}
	cli.Printf("a PN532 with a card is on %s; interrupt to unplug it\n", path)
	go toggleCard(chip, card)
	<-ctx.Done()
	return nil
}

// toggleCard moves the card at each line of input.
func toggleCard(chip *pn532sim.Chip, card sim.Card) {
	// A background job that reads its terminal would be stopped. This makes the read fail instead.
	signal.Ignore(sigTTIN)
	lines := bufio.NewScanner(os.Stdin)
	present := true
	for lines.Scan() {
		present = !present
		if present {
			chip.Insert(card)
			cli.Printf("the card is in the field\n")
		} else {
			chip.Remove()
			cli.Printf("the card is away\n")
		}
	}
}
