package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"apdugate/agent/client"
	"apdugate/cmd/apdugatectl/internal/carsharekeys"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/applets/carshare"
)

type carshareCommand struct {
	Dir carsharekeys.Folder `default:"carshare" env:"APDUGATE_CARSHARE" placeholder:"DIR" help:"The folder with the keys (default carshare)."`

	Init        carshareInit        `cmd:"" help:"Make an authority, a reception's terminal and a vehicle's."`
	Personalise carsharePersonalise `cmd:"" aliases:"personalize" help:"Give a blank card its key and certificate, once."`
	Balance     carshareBalance     `cmd:"" help:"Show a card's kilometres."`
	Topup       carshareTopUp       `cmd:"" help:"Add kilometres."`
	Drive       carshareDrive       `cmd:"" help:"Start the engine, drive and stop."`
	Refund      carshareRefund      `cmd:"" help:"Take all kilometres off."`
	Renew       carshareRenew       `cmd:"" help:"Give a card a later certificate, also once it has expired."`
}

func (*carshareCommand) Help() string {
	return `The applet uses RSA-1024, which is too weak for a new design.

Example:

    apdugatectl carshare init
    apdugatectl carshare personalise
    apdugatectl carshare topup 100
    apdugatectl carshare drive 12`
}

// decimal reads 010 as ten, where a flag's own number would be eight.
type decimal[T int | uint32] struct{ value T }

func (d *decimal[T]) UnmarshalText(digits []byte) error {
	number, err := strconv.ParseInt(string(digits), 10, 64)
	d.value = T(number)
	if err != nil || int64(d.value) != number {
		return fmt.Errorf("%.20q is not a whole number in range", digits)
	}
	return nil
}

type carshareInit struct{}

func (carshareInit) Run(p *program) error {
	if err := p.Carshare.Dir.Create(); err != nil {
		return err
	}
	cli.Printf("made %s. A terminal needs its own .key and .cert, and ca.pub\n", string(p.Carshare.Dir))
	return nil
}

// carshareReport is what a command has learnt from the card's signed statements.
type carshareReport struct {
	Driven   *int    `json:"driven,omitempty"`
	Refunded *uint32 `json:"refunded,omitempty"`
	Balance  *uint32 `json:"balance,omitempty"`
	LastDay  string  `json:"validThrough,omitempty"`
}

func (r carshareReport) String() string {
	var table cli.Table
	if r.Driven != nil {
		table.Row("driven", fmt.Sprint(*r.Driven, " km"))
	}
	if r.Refunded != nil {
		table.Row("refunded", fmt.Sprint(*r.Refunded, " km"))
	}
	if r.Balance != nil {
		table.Row("balance", fmt.Sprint(*r.Balance, " km"))
	}
	table.Row("valid through", r.LastDay)
	return strings.TrimSpace(table.String())
}

type terminalFlags struct {
	Terminal string       `placeholder:"NAME" help:"The terminal's files in the folder. The default is vehicle for drive, and else reception."`
	JSON     bool         `help:"Print JSON."`
	Session  sessionFlags `embed:""`
}

// cardOperation fills in what it learns.
type cardOperation func(*carshare.Terminal, *carshareReport) error

// with has use do one operation. It prints the report unless that is empty after an error.
func (f *terminalFlags) with(ctx context.Context, p *program, role carshare.Role, use cardOperation) error {
	identity, err := p.Carshare.Dir.Terminal(cmp.Or(f.Terminal, carsharekeys.TerminalName(role)))
	if err != nil {
		return err
	}
	return f.Session.with(ctx, client.SessionOptions{}, func(session *client.Session) error {
		terminal, err := carshare.NewTerminal(session, identity)
		if err != nil {
			return err
		}
		var report carshareReport
		err = use(terminal.Last(), &report)
		if err == nil || report.Driven != nil {
			report.LastDay = terminal.CardCertificate().LastDay().Format(time.DateOnly)
			printErr := printReport(report, f.JSON)
			err = cmp.Or(err, printErr)
		}
		switch {
		case errors.Is(err, carshare.ErrExpired):
			return cli.Hint(err, "a reception can renew it: apdugatectl carshare renew")
		case errors.Is(err, client.ErrInDoubt):
			return cli.Hint(err, "look with apdugatectl carshare balance before you do it again")
		}
		return err
	})
}

type validityFlag struct {
	Days decimal[int] `default:"365" help:"For how many days from today the certificate is valid."`
}

func (f validityFlag) lastDay() time.Time {
	return time.Now().UTC().AddDate(0, 0, max(min(f.Days.value, 100_000), -100_000))
}

type carsharePersonalise struct {
	Validity validityFlag `embed:""`
	JSON     bool         `help:"Print JSON."`
	Session  sessionFlags `embed:""`
}

func (*carsharePersonalise) Help() string {
	return "The card's key travels to it unencrypted, as the applet has it, so the broker sees it. Use one that " +
		"you trust."
}

func (c *carsharePersonalise) Run(ctx context.Context, p *program) error {
	authority, err := p.Carshare.Dir.Authority()
	if err != nil {
		return err
	}
	lastDay := c.Validity.lastDay()
	err = c.Session.with(ctx, client.SessionOptions{}, func(session *client.Session) error {
		return carshare.Personalise(ctx, session, authority, lastDay)
	})
	if err != nil {
		return err
	}
	return printReport(carshareReport{LastDay: lastDay.Format(time.DateOnly)}, c.JSON)
}

type carshareBalance struct {
	Flags terminalFlags `embed:""`
}

func (c *carshareBalance) Run(ctx context.Context, p *program) error {
	return c.Flags.with(ctx, p, carshare.Reception, func(t *carshare.Terminal, report *carshareReport) error {
		balance, err := t.Balance(ctx)
		report.Balance = &balance
		return err
	})
}

type carshareTopUp struct {
	KM    decimal[uint32] `arg:"" name:"km" help:"How many to add."`
	Flags terminalFlags   `embed:""`
}

func (c *carshareTopUp) Run(ctx context.Context, p *program) error {
	return c.Flags.with(ctx, p, carshare.Reception, func(t *carshare.Terminal, report *carshareReport) error {
		balance, err := t.TopUp(ctx, c.KM.value)
		report.Balance = &balance
		return err
	})
}

type carshareDrive struct {
	KM    decimal[int]  `arg:"" name:"km" help:"How far."`
	Flags terminalFlags `embed:""`
}

func (c *carshareDrive) Run(ctx context.Context, p *program) error {
	const otherSteps = 3 // the session key, ignition and stop
	most := carshare.MaxLeg
	if c.Flags.Session.Signer.JWT {
		most = 63 - otherSteps
	}
	if c.KM.value < 0 || c.KM.value > most {
		return cli.Usagef("one trip is 0 to %d km", most)
	}
	return c.Flags.with(ctx, p, carshare.Vehicle, func(t *carshare.Terminal, report *carshareReport) error {
		leg, err := t.Trip(ctx, c.KM.value)
		if err == nil || leg.Driven > 0 {
			report.Driven = &leg.Driven
			report.Balance = &leg.Balance
		}
		return err
	})
}

type carshareRefund struct {
	Flags terminalFlags `embed:""`
}

func (c *carshareRefund) Run(ctx context.Context, p *program) error {
	return c.Flags.with(ctx, p, carshare.Reception, func(t *carshare.Terminal, report *carshareReport) error {
		km, err := t.Refund(ctx)
		report.Refunded = &km
		report.Balance = new(uint32)
		if err != nil && km > 0 {
			return fmt.Errorf("the card held %d km before: %w", km, err)
		}
		return err
	})
}

type carshareRenew struct {
	Validity validityFlag  `embed:""`
	Flags    terminalFlags `embed:""`
}

func (c *carshareRenew) Run(ctx context.Context, p *program) error {
	authority, err := p.Carshare.Dir.Authority()
	if err != nil {
		return err
	}
	return c.Flags.with(ctx, p, carshare.Reception, func(t *carshare.Terminal, _ *carshareReport) error {
		return t.Renew(ctx, authority, c.Validity.lastDay())
	})
}
