package main

import (
	"context"
	"fmt"
	"net"
	"time"

	"apdugate/cmd/internal/cli"
	"apdugate/drivers/pace"
	"apdugate/drivers/sim"
	"apdugate/scenario/text"
)

type simCommand struct {
	Card     simCard     `cmd:"" default:"withargs" help:"Put a simulated eGK into pcscd's virtual reader (the default)."`
	PN532    simPN532    `cmd:"" name:"pn532" help:"Put a simulated PN532 with a contactless eGK on a pseudo-terminal."`
	Door     simDoor     `cmd:"" help:"Put a simulated door-access card into the virtual reader."`
	Carshare simCarshare `cmd:"" help:"Put a simulated car-sharing card into the virtual reader."`
	Gateway  simGateway  `cmd:"" help:"Run the real agent with simulated readers."`
}

func loadCard(image string) (*sim.EGK, error) {
	if image == "" {
		return sim.NewEGK()
	}
	data, err := text.ReadFile(image)
	if err != nil {
		return nil, cli.Usage(err)
	}
	card, err := sim.LoadEGK(data)
	if err != nil {
		return nil, cli.Usagef("%s: %w", image, err)
	}
	return card, nil
}

func overTheRadio(egk *sim.EGK, can string) (sim.Card, error) {
	if err := pace.CheckCAN(can); err != nil {
		return nil, cli.Usagef("--can: %w", err)
	}
	return egk.Contactless(can), nil
}

type simCard struct {
	Image string   `placeholder:"FILE" help:"A card image in JSON. The default is a card with made-up contents."`
	Slot  slotFlag `embed:""`
	T0    bool     `name:"t0" xor:"mode" help:"Speak T=0 and not T=1."`
	CAN   string   `xor:"mode" placeholder:"DIGITS" help:"Act as a contactless card with this access number."`
}

func (*simCard) Help() string {
	return "It needs pcscd and vsmartcard-vpcd. The card stays in until the program is interrupted, and comes " +
		"back if pcscd restarts."
}

func (c *simCard) Run(ctx context.Context) error {
	egk, err := loadCard(c.Image)
	if err != nil {
		return err
	}
	var card sim.Card = egk
	if c.T0 {
		card = sim.T0(egk)
	} else if c.CAN != "" {
		if card, err = overTheRadio(egk, c.CAN); err != nil {
			return err
		}
	}
	return c.Slot.hold(ctx, card)
}

type slotFlag struct {
	VPCD string `name:"vpcd" default:"127.0.0.1:35963" help:"The virtual reader's slot. The second one is at port 35964."`
}

// hold keeps a card in the slot until ctx ends.
func (c slotFlag) hold(ctx context.Context, card sim.Card) error {
	for first := true; ; first = false {
		conn, err := (&net.Dialer{Timeout: 5 * time.Second}).DialContext(ctx, "tcp", c.VPCD)
		switch {
		case err == nil:
			cli.Printf("the card is in the virtual reader at %s; interrupt to pull it\n", c.VPCD)
			if err := sim.ServeVPCD(ctx, conn, card); err != nil {
				cli.Printf("%s; waiting for it\n", err.Error())
			}
		case first && ctx.Err() == nil:
			return cli.Hint(fmt.Errorf("no virtual reader: %w", err), "install vsmartcard-vpcd and start pcscd")
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(500 * time.Millisecond):
		}
	}
}
