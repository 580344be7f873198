package main

import (
	"context"

	"apdugate/cmd/internal/cli"
	"apdugate/scenario/applets/carshare"
	"apdugate/scenario/applets/door"
)

type simDoor struct {
	File    string      `arg:"" help:"The card's state. It is made if it is missing."`
	Places  int         `default:"16" help:"How many identities a new card can hold."`
	Secrets doorSecrets `embed:""`
	Slot    slotFlag    `embed:""`
}

func (*simDoor) Help() string {
	return "Example:\n\n    apdugatectl sim door door.json --door-key-file door.key \\\n      --admin-file admin.key"
}

func (c *simDoor) Run(ctx context.Context) error {
	key, admin, err := c.Secrets.load(true)
	if err != nil {
		return err
	}
	card, err := door.OpenCard(c.File, c.Places, key, admin)
	if err != nil {
		return cli.Usage(err)
	}
	return c.Slot.hold(ctx, card)
}

type simCarshare struct {
	File string   `arg:"" help:"The card's state. A blank card is made if it is missing. Its key goes into FILE.key."`
	Slot slotFlag `embed:""`
}

func (*simCarshare) Help() string { return "Example:\n\n    apdugatectl sim carshare card.json" }

func (c *simCarshare) Run(ctx context.Context) error {
	card, err := carshare.OpenCard(c.File)
	if err != nil {
		return cli.Usage(err)
	}
	return c.Slot.hold(ctx, card)
}
