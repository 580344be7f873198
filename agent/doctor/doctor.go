// Package doctor finds out why a gateway does not work, and says how to mend it.
//
// It goes the way of a request, from the configuration over the broker to the
// reader, with the rights of the calling process. Beside a running agent it only
// asks: it logs in under a client id of its own, connects to no card, and leaves
// a PN532 to the agent.
package doctor

import (
	"cmp"
	"context"
	"crypto/x509"
	"io/fs"
	"os"
	"time"

	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/agent/internal/egress"
	"apdugate/firmware"
)

// patience bounds each step that waits for another machine or program.
const patience = 5 * time.Second

// Verdict is how a check went.
type Verdict string

// The verdicts.
const (
	Passed  Verdict = "ok"
	Skipped Verdict = "skip"
	Warned  Verdict = "warn"
	Failed  Verdict = "fail"
)

// Finding is the result of one check.
type Finding struct {
	Check   string  `json:"check"`
	Verdict Verdict `json:"verdict"`
	Detail  string  `json:"detail"`
	// Fix comes with every warning and failure.
	Fix string `json:"fix,omitempty"`
}

// Options says what to examine.
type Options struct {
	// Path is the configuration file.
	Path string
	// Signer is a certificate, with its intermediates, to ask OCSP about. It is optional.
	Signer []*x509.Certificate
	// Built is a time that the clock cannot be before. It is optional.
	Built time.Time
	// Synchronised, if set, replaces the kernel's word on the clock.
	Synchronised func() bool
	// Sys replaces /sys if set.
	Sys fs.FS
	// Updates, if set, replaces [firmware.System].
	Updates firmware.Home
	// RollbackWithoutSealing, if set, names a version that a rollback can lead to and that does not know [sealing].
	RollbackWithoutSealing func() (version string)
}

// exam is one run.
type exam struct {
	Options
	report func(Finding)

	config *config.Config
	// agent is nil unless one has answered, and agentDown is set if surely none runs.
	agent     *control.Status
	agentDown bool
	// route is nil unless it is the way out that the agent takes.
	route *egress.Route
}

// Examine reports each finding as soon as it has it.
func Examine(ctx context.Context, options Options, report func(Finding)) {
	e := &exam{Options: options, report: func(finding Finding) {
		if ctx.Err() == nil { // a check that was cut short has found nothing
			report(finding)
		}
	}}
	if e.Sys == nil {
		e.Sys = os.DirFS("/sys")
	}
	e.Updates = cmp.Or(e.Updates, firmware.System)
	if e.Synchronised == nil {
		e.Synchronised = clockIsSynchronised
	}
	loaded := e.checkConfiguration()
	e.checkAgent(ctx, loaded)
	certificates, _ := e.config.ReadCertificates() // a file that cannot be read has been reported
	e.checkClock(certificates)
	if loaded {
		e.checkCertificates(certificates)
		e.route = e.checkWayOut()
		e.checkBrokers(ctx)
		e.checkTrustWarnings()
		e.checkOCSP(ctx)
		e.checkSealing()
		e.checkReaders(ctx)
		e.checkLEDs()
		e.checkAgentIsCurrent()
	}
	e.checkDisk()
	e.checkWhatLasts()
	e.checkPower()
}

// check gathers what is said under one name.
type check struct {
	name   string
	report func(Finding)
}

func (e *exam) check(name string) check { return check{name, e.report} }

func (c check) pass(detail string)     { c.report(Finding{c.name, Passed, detail, ""}) }
func (c check) skip(why string)        { c.report(Finding{c.name, Skipped, why, ""}) }
func (c check) warn(cause, fix string) { c.report(Finding{c.name, Warned, cause, fix}) }
func (c check) fail(cause, fix string) { c.report(Finding{c.name, Failed, cause, fix}) }
