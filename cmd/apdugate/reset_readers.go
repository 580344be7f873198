package main

import (
	"errors"
	"os"

	"apdugate/cmd/apdugate/internal/usb"
	"apdugate/cmd/internal/cli"
)

// resetReadersCommand is for apdugate-pcscd.service, which runs it while pcscd is stopped.
type resetReadersCommand struct{}

func (resetReadersCommand) Run() error {
	var failures []error
	for _, file := range usb.IdleReaders(os.DirFS("/sys")) {
		cli.Printf("resetting the reader at %s\n", file)
		failures = append(failures, usb.Reset(file))
	}
	return errors.Join(failures...)
}
