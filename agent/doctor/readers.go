package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/drivers"
	"apdugate/drivers/pcsc"
	"apdugate/drivers/pn532"
)

const pcscRefused pcsc.Error = 0x8010006A

// nfcDrivers are the kernel's drivers that claim USB readers.
var nfcDrivers = []string{"pn533_usb", "pn533", "port100"}

func (e *exam) checkReaders(ctx context.Context) {
	var matches []string
	for _, reader := range e.config.Readers {
		switch reader.Driver {
		case config.PCSC:
			matches = append(matches, reader.Match)
		case config.PN532:
			e.checkPN532(ctx, reader)
		case config.SEACL:
			e.checkSEACL(reader)
		default:
		}
	}
	if matches != nil {
		e.checkKernelDrivers()
		e.checkPCSC(ctx, matches)
	}
}

func (e *exam) checkKernelDrivers() {
	c := e.check("kernel driver")
	for _, driver := range nfcDrivers {
		if bound, _ := fs.Glob(e.Sys, "bus/usb/drivers/"+driver+"/*:*"); len(bound) > 0 {
			c.fail(fmt.Sprintf("%s holds the USB reader at %s, so pcscd cannot", driver, path.Base(bound[0])),
				fmt.Sprintf("sudo modprobe -r %s, plug the reader in again, and blacklist the module in /etc/modprobe.d", driver))
			return
		}
	}
	c.pass("none holds a reader")
}

// firstLook returns what a driver sees when it starts.
func firstLook(ctx context.Context, driver drivers.Driver) (readers []string, err error) {
	ctx, done := context.WithTimeout(ctx, patience)
	defer done()
	err = errors.New("pcscd does not answer")
	driver.Watch(ctx, func(event drivers.Event) {
		switch {
		case ctx.Err() != nil:
		case event.Kind == drivers.ReaderAttached:
			readers = append(readers, event.Reader)
		case event.Kind == drivers.Ready, event.Kind == drivers.Fault:
			err = event.Err
			done()
		}
	})
	return readers, err
}

func (e *exam) checkPCSC(ctx context.Context, matches []string) {
	readers, err := firstLook(ctx, pcsc.New())
	c := e.check("pcscd")
	switch {
	case errors.Is(err, pcscRefused):
		e.check("polkit").fail(err.Error(), "run doctor with sudo; if you did, reinstall the package, which brings /usr/share/polkit-1/rules.d/50-apdugate.rules")
	case err != nil:
		c.fail(err.Error(), "sudo apt install pcscd libpcsclite1 && sudo systemctl restart pcscd.socket pcscd")
	case len(readers) == 0:
		e.check("reader").fail("pcscd runs, and sees no reader", "plug the reader in, try another cable and port, and look for it with lsusb")
	default:
		c.pass("it admits this user")
		e.checkMatches(readers, matches)
	}
}

func (e *exam) checkMatches(readers, matches []string) {
	c := e.check("reader")
	for _, match := range matches {
		taken := slices.DeleteFunc(slices.Clone(readers), func(name string) bool { return !strings.Contains(strings.ToLower(name), strings.ToLower(match)) })
		if len(taken) == 0 {
			c.fail(fmt.Sprintf("no reader matches %q; pcscd has %s", match, strings.Join(readers, ", ")), "plug that reader in, or correct match under [[reader]]"+thenRestart)
		} else {
			c.pass(strings.Join(taken, ", "))
		}
	}
}

// checkPN532 covers the bus device, the right to open it and the chip's answer.
// The driver's errors tell them apart, each as "cause; fix".
func (e *exam) checkPN532(ctx context.Context, reader config.Reader) {
	c, fault := e.check("PN532"), ""
	switch {
	case e.agentDown:
		version, err := probePN532(ctx, reader)
		if err == nil {
			c.pass(fmt.Sprintf("%q answers on %s, with firmware %s", reader.Name, reader.Port, version))
			return
		}
		fault = err.Error()
	case e.agent == nil:
		c.skip("an agent may be using it")
		return
	case slices.ContainsFunc(e.agent.Readers, func(r control.Reader) bool { return r.Name == reader.Name }):
		c.pass(fmt.Sprintf("%q answers the agent on %s", reader.Name, reader.Port))
		return
	default:
		fault = fmt.Sprintf("the agent does not have the reader %q; sudo systemctl restart apdugate", reader.Name)
		for _, warning := range e.agent.Warnings {
			if strings.HasPrefix(warning, fmt.Sprintf("PN532 %q", reader.Name)) {
				fault = warning
			}
		}
	}
	cause, fix, _ := strings.Cut(strings.TrimPrefix(fault, "PN532 "), "; ")
	c.fail(cause, cmp.Or(fix, "compare [[reader]] and the wiring with docs/readers.md"))
}

func probePN532(ctx context.Context, reader config.Reader) (version string, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	driver, err := pn532.New(reader.PN532())
	if err != nil {
		return "", err
	}
	return driver.Probe(ctx)
}

func (e *exam) checkSEACL(reader config.Reader) {
	c := e.check("seacl")
	if e.agent == nil {
		c.skip("only a running agent listens")
		return
	}
	for _, warning := range e.agent.Warnings {
		if strings.HasPrefix(warning, fmt.Sprintf("seacl reader %q", reader.Name)) {
			c.fail(warning, "stop the program that has this port, or change listen under [[reader]]"+thenRestart)
			return
		}
	}
	c.pass("the agent listens on " + reader.Listen)
}
