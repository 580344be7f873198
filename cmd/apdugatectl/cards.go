package main

import (
	"context"

	"apdugate/cmd/internal/cli"
)

type cardsCommand struct {
	JSON    bool         `help:"Print JSON."`
	Gateway gatewayFlags `embed:""`
}

func (*cardsCommand) Help() string {
	return `Example:

    apdugatectl cards --device gw-01`
}

func (c *cardsCommand) Run(ctx context.Context) error {
	connection, err := c.Gateway.connect(ctx)
	if err != nil {
		return err
	}
	defer connection.Close()
	cards, err := connection.Cards(ctx, c.Gateway.Target.target())
	switch {
	case err != nil:
		return c.Gateway.withHint(err)
	case c.JSON:
		return cli.PrintJSON(cards)
	case len(cards) == 0:
		cli.Printf("no card is within reach\n")
	}
	for _, card := range cards {
		state := "free"
		if card.Locked {
			state = "locked"
		} else if card.Fault != "" {
			state = "faulty"
		}
		cli.Printf("%s  %-7s  %-6s  %s\n", card.Handle, card.Type, state, card.Reader)
		if card.Fault != "" {
			cli.Printf("  ! %s\n", card.Fault)
		}
	}
	return nil
}
