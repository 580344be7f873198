package doctor

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/agent/internal/reach"
	"apdugate/drivers"
	"apdugate/drivers/pn532"
)

func (e *exam) checkReaders(ctx context.Context) {
	var matches []string
	var readers []control.Reader
	for _, reader := range e.config.Readers {
		switch reader.Driver {
		case config.PCSC:
			matches = append(matches, reader.Match)
			continue
		case config.PN532:
			e.checkPN532(ctx, reader)
		case config.SEACL:
			e.checkSEACL(reader)
			continue
		default:
		}
		readers = append(readers, control.Reader{Name: reader.Name})
	}
	if matches != nil {
		e.checkKernelDrivers()
		readers = append(readers, e.checkPCSC(ctx, matches)...)
	}
	if e.agent != nil { // it has used them
		readers = e.agent.Readers
	}
	e.checkFaults(readers)
	e.checkReach(readers)
}

func (e *exam) checkFaults(readers []control.Reader) {
	hasGoodCard := slices.ContainsFunc(readers, func(r control.Reader) bool {
		return r.Fault == "" && r.Card != nil && r.Card.Fault == ""
	})
	reportCard := e.check("card").fail
	if hasGoodCard {
		reportCard = e.check("card").warn
	}
	for _, reader := range readers {
		switch {
		case reader.Fault != "":
			cause, fix, _ := strings.Cut(reader.Fault, "; ")
			e.check("reader").fail(reader.Name+": "+cause, cmp.Or(fix, "plug it in again"))
		case reader.Card != nil && reader.Card.Fault != "":
			reportCard(reader.Name+": "+reader.Card.Fault, fixForCard(reader.Card.Fault))
		}
	}
}

func fixForCard(fault string) string {
	if strings.Contains(fault, drivers.ErrBusy.Error()) {
		return "stop that program, or leave this reader out with match under [[reader]]; " +
			"if there is none, sudo systemctl restart pcscd"
	}
	return "take the card out and put it in again, chip first and the right way up; then try another card"
}

func (e *exam) checkReach(readers []control.Reader) {
	for _, gap := range reach.Gaps(e.config.Access, namesOf(readers)) {
		e.check("access").fail(gap.CauseWithClient(), gap.Advice+"; then run sudo apdugate reload")
	}
}

func namesOf(readers []control.Reader) (names []string) {
	for _, reader := range readers {
		names = append(names, reader.Name)
	}
	return names
}

// checkPN532 covers the bus device, the right to open it and the chip's answer.
// The driver's errors tell them apart, each as "cause; fix".
func (e *exam) checkPN532(ctx context.Context, reader config.Reader) {
	c := e.check("PN532")
	fault := ""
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
