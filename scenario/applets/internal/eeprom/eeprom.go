// Package eeprom is a simulated card's lasting memory: a file that changes in one step.
package eeprom

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"apdugate/scenario/text"
)

// Header opens every card's file. These are stored formats: see docs/development.md.
type Header struct {
	Applet  string `json:"applet"`
	Version int    `json:"version"`
}

// Load reads a file that has to start with want. A missing one leaves state as it is.
func Load[T any](path string, want Header, state *T) error {
	data, err := text.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	var got Header
	data = []byte(text.Decode(data))
	err = json.Unmarshal(data, &got)
	if err == nil && got != want {
		err = fmt.Errorf("it is version %d of a %.20q card, and this is version %d of a %q card",
			got.Version, got.Applet, want.Version, want.Applet)
	}
	stateErr := json.Unmarshal(data, state)
	if err = cmp.Or(err, stateErr); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// Save writes state as JSON.
func Save[T any](ctx context.Context, path string, state T) error {
	data, err := json.MarshalIndent(state, "", "  ")
	if err != nil {
		return err
	}
	return Write(ctx, path, append(data, '\n'))
}

// Write leaves the old content or the new, whenever the power goes. The end of ctx stands for that.
func Write(ctx context.Context, path string, data []byte) error {
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Sync(), file.Close(), ctx.Err()); err != nil {
		os.Remove(file.Name())
		return err
	}
	return os.Rename(file.Name(), path)
}
