package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"apdugate/agent/api"
	"apdugate/agent/control"
	"apdugate/drivers"
	"apdugate/drivers/pcsc"
)

const (
	pcscUnresponsive pcsc.Error = 0x80100066
	pcscRefused      pcsc.Error = 0x8010006A
)

// nfcDrivers are the kernel's drivers that claim USB readers.
var nfcDrivers = []string{"pn533_usb", "pn533", "port100"}

func (e *exam) checkKernelDrivers() {
	c := e.check("kernel driver")
	for _, driver := range nfcDrivers {
		if bound, _ := fs.Glob(e.Sys, "bus/usb/drivers/"+driver+"/*:*"); len(bound) > 0 {
			c.fail(fmt.Sprintf("%s holds the USB reader at %s, so pcscd cannot", driver, path.Base(bound[0])),
				fmt.Sprintf("sudo modprobe -r %s, plug the reader in again, "+
					"and blacklist the module in /etc/modprobe.d", driver))
			return
		}
	}
	c.pass("none holds a reader")
}

// firstLook returns what a driver sees when it starts.
func firstLook(ctx context.Context, driver drivers.Driver) (readers []control.Reader, err error) {
	ctx, done := context.WithTimeout(ctx, patience)
	defer done()
	err = errors.New("pcscd does not answer")
	driver.Watch(ctx, func(event drivers.Event) {
		i := slices.IndexFunc(readers, func(r control.Reader) bool { return r.Name == event.Reader })
		switch {
		case ctx.Err() != nil:
		case event.Kind == drivers.ReaderAttached:
			readers = append(readers, control.Reader{Name: event.Reader})
		case event.Kind == drivers.ReaderFault:
			readers[i].Fault = event.Err.Error()
		case event.Kind == drivers.CardInserted:
			readers[i].Card = &api.Card{}
			if len(event.Card.Info().ATR) == 0 {
				readers[i].Card.Fault = pcscUnresponsive.Error()
			}
		case event.Kind == drivers.Ready, event.Kind == drivers.Fault:
			err = event.Err
			done()
		}
	})
	return readers, err
}

// checkPCSC returns the readers that the gateway would take.
func (e *exam) checkPCSC(ctx context.Context, matches []string) []control.Reader {
	readers, err := firstLook(ctx, pcsc.New())
	c := e.check("pcscd")
	switch {
	case errors.Is(err, pcscRefused):
		e.check("polkit").fail(err.Error(), "run doctor with sudo; if you did, reinstall the package, "+
			"which brings /usr/share/polkit-1/rules.d/50-apdugate.rules")
	case err != nil:
		c.fail(err.Error(), "sudo apt install pcscd libpcsclite1 && sudo systemctl restart pcscd.socket pcscd")
	case len(readers) == 0:
		e.check("reader").fail("pcscd runs, and sees no reader",
			"plug the reader in, try another cable and port, and look for it with lsusb")
	default:
		c.pass("it admits this user")
		e.checkMatches(readers, matches)
	}
	return takenBy(readers, matches...)
}

func (e *exam) checkMatches(readers []control.Reader, matches []string) {
	c := e.check("reader")
	for _, match := range matches {
		if taken := takenBy(readers, match); len(taken) > 0 {
			c.pass(strings.Join(namesOf(taken), ", "))
			continue
		}
		c.fail(fmt.Sprintf("no reader matches %q; pcscd has %s", match, strings.Join(namesOf(readers), ", ")),
			"plug that reader in, or correct match under [[reader]], "+
				"without the two numbers at a name's end, which change"+thenRestart)
	}
}

func takenBy(readers []control.Reader, matches ...string) []control.Reader {
	return slices.DeleteFunc(slices.Clone(readers), func(r control.Reader) bool {
		return !slices.ContainsFunc(matches, func(match string) bool {
			return strings.Contains(strings.ToLower(r.Name), strings.ToLower(match))
		})
	})
}
