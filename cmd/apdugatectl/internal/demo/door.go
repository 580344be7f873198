package demo

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"os"
	"time"

	"apdugate/scenario/applets/door"
)

const (
	doorPlaces                   = 4
	mondayToFriday door.Weekdays = 0b1111_1000
)

var alice = door.Token([]byte("alice001"))

type doorTour struct {
	*recordingSession
	key      door.Token
	terminal *door.Terminal
}

func (d *Demo) showDoor(ctx context.Context) ([]string, error) {
	keyFile := d.path("door.key")
	key, err := writeRandomToken(keyFile)
	if err != nil {
		return nil, err
	}
	adminFile := d.path("admin.key")
	admin, err := writeRandomToken(adminFile)
	if err != nil {
		return nil, err
	}
	card, err := door.OpenCard(d.path("door.json"), doorPlaces, key, admin)
	if err != nil {
		return nil, err
	}
	session, err := d.swapCard(ctx, card)
	if err != nil {
		return nil, err
	}
	t := doorTour{recordingSession: session, key: key, terminal: door.NewTerminal(session, key, admin)}
	err = d.runStepsAndClose(ctx, session, []step{
		{"The admin lets alice001 in from Monday to Friday.", t.grant},
		{"She comes on a Tuesday.", t.comeOnTuesday},
		{"She comes on a Sunday.", t.comeOnSunday},
		{"An eavesdropper sends the same command again.", t.replay},
		{"She tries to revoke an identity herself.", t.revokeAsAlice},
	})
	return []string{
		"export APDUGATE_DOOR_KEY_FILE=" + Quote(keyFile),
		"export APDUGATE_DOOR_ADMIN_FILE=" + Quote(adminFile),
		"apdugatectl door grant bob00002 sat,sun",
		"apdugatectl door list",
	}, err
}

func writeRandomToken(path string) (door.Token, error) {
	var token door.Token
	rand.Read(token[:])
	return token, os.WriteFile(path, []byte(token.String()), 0o600)
}

func (t doorTour) grant(ctx context.Context) error {
	err := t.terminal.Grant(ctx, door.Entry{Identity: alice, Weekdays: mondayToFriday})
	return t.conclude(err, nil, "granted")
}

func (t doorTour) comeOnTuesday(ctx context.Context) error {
	return t.come(ctx, time.Tuesday, true, "the door opens on Tuesday")
}

func (t doorTour) comeOnSunday(ctx context.Context) error {
	return t.come(ctx, time.Sunday, false, "the door stays shut on Sunday")
}

func (t doorTour) come(ctx context.Context, day time.Weekday, wantOpen bool, outcome string) error {
	opens, err := t.terminal.ShouldOpen(ctx, alice, day)
	if opens != wantOpen {
		return cmp.Or(err, errors.New("the door did the opposite"))
	}
	return t.conclude(err, nil, outcome)
}

func (t doorTour) revokeAsAlice(ctx context.Context) error {
	err := door.NewTerminal(t.recordingSession, t.key, alice).Revoke(ctx, alice)
	return t.conclude(err, door.ErrNotAdmin, "")
}
