package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/sandbox"
	"apdugate/cmd/internal/cli"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/applets"
	"apdugate/scenario/applets/carshare"
	"apdugate/scenario/applets/door"
)

// wiretap counts a session's round trips, and keeps the last one's commands.
type wiretap struct {
	session *client.Session
	trips   int
	last    scenario.Scenario7816
}

func (w *wiretap) Run(ctx context.Context, commands scenario.Scenario7816) (scenario.ResultList, error) {
	w.trips, w.last = w.trips+1, commands
	return w.session.Run(ctx, commands)
}

// say prints how a chapter went, if its error is the one that it should be.
func (w *wiretap) say(got, want error, outcome string) error {
	if !errors.Is(got, want) {
		return errors.Join(fmt.Errorf("it should have ended with: %v", want), got) //nolint:errorlint // that one is no cause
	} else if want != nil {
		outcome += "refused: " + want.Error()
	}
	cli.Printf("%s [round trips: %d]\n", outcome, w.trips)
	w.trips = 0
	return nil
}

func (w *wiretap) replay(ctx context.Context, want applets.Refusal) error {
	_, err := applets.Run(ctx, w, false, w.last)
	return w.say(err, want, "")
}

// tap puts a card in place of the eGK, and opens a session on it.
func (t *tour) tap(ctx context.Context, card sim.Card) (*wiretap, error) {
	t.box.Reader.Insert(card)
	err := t.awaitEvent(ctx, func(event api.Event) bool {
		return event.Topic == api.CardInserted && event.Parameters.CardType != "eGK"
	})
	if err != nil {
		return nil, err
	}
	practice, err := t.box.Dial(ctx, sandbox.Client)
	if err != nil {
		return nil, err
	}
	session, err := practice.Open(ctx, demoTarget, t.box.Signer, client.SessionOptions{})
	return &wiretap{session: session}, err
}

func (t *tour) showDoor(ctx context.Context) (invitation, error) {
	var key, admin door.Token
	keyFile, adminFile := filepath.Join(t.box.Dir, "door.key"), filepath.Join(t.box.Dir, "admin.key")
	rand.Read(key[:])
	rand.Read(admin[:])
	card, err := door.OpenCard(filepath.Join(t.box.Dir, "door.json"), 4, key, admin)
	if err = cmp.Or(err, os.WriteFile(keyFile, []byte(key.String()), 0o600), os.WriteFile(adminFile, []byte(admin.String()), 0o600)); err != nil {
		return nil, err
	}
	w, err := t.tap(ctx, card)
	if err != nil {
		return nil, err
	}
	terminal, alice := door.NewTerminal(w, key, admin), door.Token([]byte("alice001"))
	ask := func(day time.Weekday, want bool) func(context.Context) error {
		return func(ctx context.Context) error {
			opens, err := terminal.ShouldOpen(ctx, alice, day)
			if opens != want {
				return cmp.Or(err, errors.New("the door did the opposite"))
			}
			return w.say(err, nil, doorVerdict{opens, day.String()}.String())
		}
	}
	err = play(ctx, []chapter{
		{"The admin lets alice001 in from Monday to Friday.", func(ctx context.Context) error {
			return w.say(terminal.Grant(ctx, door.Entry{Identity: alice, Weekdays: 0b1111_1000}), nil, "granted")
		}},
		{"She comes on a Tuesday.", ask(time.Tuesday, true)},
		{"She comes on a Sunday.", ask(time.Sunday, false)},
		{"An eavesdropper sends the same command again.", func(ctx context.Context) error { return w.replay(ctx, 0x6982) }},
		{"She tries to revoke an identity herself.", func(ctx context.Context) error {
			return w.say(door.NewTerminal(w, key, alice).Revoke(ctx, alice), door.ErrNotAdmin, "")
		}},
	})
	return invitation{
		"export APDUGATE_DOOR_KEY_FILE=" + quote(keyFile), "export APDUGATE_DOOR_ADMIN_FILE=" + quote(adminFile),
		"apdugatectl door grant bob00002 sat,sun", "apdugatectl door list",
	}, cmp.Or(err, w.session.Close(ctx))
}

func (t *tour) showCarshare(ctx context.Context) (invitation, error) {
	folder := carshareFolder(filepath.Join(t.box.Dir, "carshare"))
	card, err := carshare.OpenCard(filepath.Join(t.box.Dir, "card.json"))
	if err = cmp.Or(err, folder.create()); err != nil {
		return nil, err
	}
	w, err := t.tap(ctx, card)
	if err != nil {
		return nil, err
	}
	// as has a new terminal do something, which has to come to so many kilometres.
	as := func(role carshare.Role, outcome string, wantKM uint32, want error, do func(*carshare.Terminal) (uint32, error)) func(context.Context) error {
		return func(context.Context) error {
			identity, err := folder.identity(terminalNames[role])
			if err != nil {
				return err
			}
			terminal, _ := carshare.NewTerminal(w, identity) // loading has checked it
			km, err := do(terminal)
			if km != wantKM {
				return cmp.Or(err, fmt.Errorf("the card says %d km, and not %d", km, wantKM))
			}
			return w.say(err, want, strings.ReplaceAll(outcome, "#", fmt.Sprint(km)))
		}
	}
	topUp := func(terminal *carshare.Terminal) (uint32, error) { return terminal.TopUp(ctx, 20) }
	drive := func(terminal *carshare.Terminal) (uint32, error) {
		leg, err := terminal.Trip(ctx, 12)
		return uint32(leg.Driven), err
	}
	err = play(ctx, []chapter{
		{"A blank card gets its key and certificate.", func(ctx context.Context) error {
			authority, err := folder.authority()
			if err == nil {
				err = carshare.Personalise(ctx, w, authority, time.Now().AddDate(1, 0, 0))
			}
			return w.say(err, nil, "personalised")
		}},
		{"The reception tops it up.", as(carshare.Reception, "the balance is # km", 20, nil, topUp)},
		{"A vehicle drives 12 km.", as(carshare.Vehicle, "drove # km", 12, nil, drive)},
		{"An eavesdropper sends that trip's commands again.", func(ctx context.Context) error { return w.replay(ctx, 0x6982) }},
		{"The vehicle tries to top the card up.", as(carshare.Vehicle, "", 0, carshare.ErrNotAllowed, topUp)},
		{"It wants another 12 km.", as(carshare.Vehicle, "drove # km, then ", 8, carshare.ErrNoBalance, drive)},
	})
	return invitation{"export APDUGATE_CARSHARE=" + quote(string(folder)), "apdugatectl carshare topup 100", "apdugatectl carshare drive 7", "apdugatectl carshare refund"},
		cmp.Or(err, w.session.Close(ctx))
}
