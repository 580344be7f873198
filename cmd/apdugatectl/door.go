package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"time"

	"apdugate/agent/client"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/applets/door"
	"apdugate/scenario/text"
)

type doorCommand struct {
	Grant  doorGrant  `cmd:"" help:"Let an identity in on some weekdays."`
	Revoke doorRevoke `cmd:"" help:"Remove an identity, or all."`
	List   doorList   `cmd:"" help:"List the identities, or show one."`
	Check  doorCheck  `cmd:"" help:"Ask whether the door would open."`
	Global doorGlobal `cmd:"" help:"Show or set the weekdays on which everyone may enter."`

	JSON    bool         `help:"Print JSON."`
	Secrets doorSecrets  `embed:"" group:"Door"`
	Session sessionFlags `embed:""`
}

func (*doorCommand) Help() string {
	return "An identity, like the key and the admin identity, is eight characters or sixteen hex digits. The " +
		`applet uses single DES, which is too weak for a new design.

Example:

    apdugatectl door grant alice001 mon-fri \
      --door-key-file door.key --admin-file admin.key
    apdugatectl door check alice001 --door-key-file door.key`
}

// doorSecrets takes no value itself, since other users can read a program's arguments.
type doorSecrets struct {
	DoorKeyFile string `env:"APDUGATE_DOOR_KEY_FILE" placeholder:"FILE" help:"It holds the key. Or set APDUGATE_DOOR_KEY."`
	AdminFile   string `env:"APDUGATE_DOOR_ADMIN_FILE" placeholder:"FILE" help:"It holds the admin identity. Or set APDUGATE_DOOR_ADMIN."`
}

func (s doorSecrets) load(needsAdmin bool) (key, admin door.Token, err error) {
	key, err = readToken(s.DoorKeyFile, "--door-key-file", "APDUGATE_DOOR_KEY")
	if err == nil && needsAdmin {
		admin, err = readToken(s.AdminFile, "--admin-file", "APDUGATE_DOOR_ADMIN")
	}
	return key, admin, cli.Usage(err)
}

func readToken(path, flag, variable string) (door.Token, error) {
	source := variable
	written := os.Getenv(variable)
	if path != "" {
		data, err := text.ReadFile(path)
		if failed, ok := errors.AsType[*fs.PathError](err); ok { // what was given may be the secret itself
			err = failed.Err
		}
		if err != nil {
			return door.Token{}, fmt.Errorf("%s: %w", flag, err)
		}
		source = path
		written = text.Decode(data)
	} else if written == "" {
		return door.Token{}, fmt.Errorf("%s or %s is required", flag, variable)
	}
	token, err := door.ParseToken(written)
	if err != nil {
		return token, fmt.Errorf("%s: %w", source, err)
	}
	return token, nil
}

// withDoor runs use in a session, and prints what it returns.
func withDoor[T fmt.Stringer](
	ctx context.Context, p *program, needsAdmin bool, use func(*door.Terminal) (T, error),
) (report T, err error) {
	key, admin, err := p.Door.Secrets.load(needsAdmin)
	if err != nil {
		return report, err
	}
	err = p.Door.Session.with(ctx, client.SessionOptions{}, func(session *client.Session) (err error) {
		report, err = use(door.NewTerminal(session, key, admin))
		return err
	})
	if err != nil {
		return report, err
	}
	return report, printReport(report, p.Door.JSON)
}

func printReport[T fmt.Stringer](report T, asJSON bool) error {
	if asJSON {
		return cli.PrintJSON(report)
	}
	_, err := fmt.Println(report)
	return err
}

// doorTable is what the card holds, as far as a command has looked.
type doorTable struct {
	Entries []door.Entry   `json:"entries,omitzero"`
	Global  *door.Weekdays `json:"global,omitempty"`
	Places  int            `json:"places,omitempty"`
}

func (t doorTable) String() string {
	var table cli.Table
	for _, entry := range t.Entries {
		table.Row(entry.Identity.String(), entry.Weekdays.String())
	}
	if t.Global != nil {
		table.Row("everyone", t.Global.String())
	}
	if t.Places > 0 {
		table.Row(fmt.Sprintf("%d of %d places are taken", len(t.Entries), t.Places))
	}
	return cmp.Or(strings.TrimSpace(table.String()), "done")
}

type doorGrant struct {
	Identity door.Token    `arg:"" help:"Who."`
	Weekdays door.Weekdays `arg:"" help:"As in mon-fri, sat,sun or all. They replace any earlier ones."`
}

func (c *doorGrant) Run(ctx context.Context, p *program) error {
	_, err := withDoor(ctx, p, true, func(t *door.Terminal) (doorTable, error) {
		entry := door.Entry(*c)
		return doorTable{Entries: []door.Entry{entry}}, t.Last().Grant(ctx, entry)
	})
	return err
}

type doorRevoke struct {
	Identity door.Token `arg:"" optional:"" help:"Who."`
	All      bool       `help:"Empty the table."`
}

func (c *doorRevoke) Run(ctx context.Context, p *program) error {
	if c.All != (c.Identity == door.Token{}) {
		return cli.Usagef("give either an identity or --all")
	}
	_, err := withDoor(ctx, p, true, func(t *door.Terminal) (doorTable, error) {
		if c.All {
			return doorTable{}, t.Last().RevokeAll(ctx)
		}
		return doorTable{}, t.Last().Revoke(ctx, c.Identity)
	})
	return err
}

type doorList struct {
	Identity door.Token `arg:"" optional:"" help:"Just this one."`
}

func (c *doorList) Run(ctx context.Context, p *program) error {
	_, err := withDoor(ctx, p, true, func(t *door.Terminal) (table doorTable, err error) {
		if c.Identity != (door.Token{}) {
			days, err := t.Last().WeekdaysOf(ctx, c.Identity)
			return doorTable{Entries: []door.Entry{{Identity: c.Identity, Weekdays: days}}}, err
		}
		table.Global = new(door.Weekdays)
		*table.Global, err = t.Global(ctx)
		if err == nil {
			table.Entries, table.Places, err = t.Last().List(ctx)
		}
		return table, err
	})
	return err
}

type doorGlobal struct {
	Weekdays *door.Weekdays `arg:"" optional:"" help:"As in mon-fri or none."`
}

func (c *doorGlobal) Run(ctx context.Context, p *program) error {
	_, err := withDoor(ctx, p, true, func(t *door.Terminal) (doorTable, error) {
		if c.Weekdays != nil {
			return doorTable{Global: c.Weekdays}, t.Last().SetGlobal(ctx, *c.Weekdays)
		}
		days, err := t.Last().Global(ctx)
		return doorTable{Global: &days}, err
	})
	return err
}

type doorCheck struct {
	Identity door.Token `arg:"" optional:"" help:"Who. Without one it asks about everyone."`
	Day      string     `placeholder:"WEEKDAY" help:"The default is today."`
}

func (*doorCheck) Help() string {
	return "It needs no admin identity. The exit status is 0 only if the door opens; a failure prints no verdict."
}

type doorVerdict struct {
	Opens bool   `json:"opens"`
	Day   string `json:"day"`
}

func (v doorVerdict) String() string {
	if v.Opens {
		return "the door opens on " + v.Day
	}
	return "the door stays shut on " + v.Day
}

func (c *doorCheck) Run(ctx context.Context, p *program) error {
	day, err := door.ParseWeekday(cmp.Or(c.Day, time.Now().Weekday().String()))
	if err != nil {
		return cli.Usage(err)
	}
	verdict, err := withDoor(ctx, p, false, func(t *door.Terminal) (verdict doorVerdict, err error) {
		verdict.Day = day.String()
		if c.Identity == (door.Token{}) {
			verdict.Opens, err = t.Last().ShouldOpenForAll(ctx, day)
		} else {
			verdict.Opens, err = t.Last().Admits(ctx, c.Identity, day)
		}
		return verdict, err
	})
	if err == nil && !verdict.Opens {
		return errors.New("access is denied")
	}
	return err
}
