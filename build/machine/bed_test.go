//go:build machine

package machine

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/control"
	"apdugate/agent/doctor"
	"apdugate/build/internal/harness"
	"apdugate/build/machine/internal/guest"
)

const (
	device     = api.Device("gw-07")
	configPath = "/etc/apdugate/config.toml"
	// patience bounds each wait for the gateway to do something.
	patience = 5 * time.Minute
)

// bed is a machine, with the servers, the producer and the operator that it talks to.
type bed struct {
	t        *testing.T
	site     harness.Site
	pi       *guest.Machine
	broker   *harness.Process
	producer *client.Client
	heard    *heard
}

// heard is what the gateway has published.
type heard struct {
	mu     sync.Mutex
	status api.Status
	update api.UpdateState
	// events holds those that no test has looked at.
	events []api.Event
}

func newBed(site harness.Site, pi *guest.Machine) *bed {
	b := &bed{t: site.T, site: site, pi: pi}
	site.Launch(documented(b.t, "apdugatectl pki ocsp")).Await("answering")
	b.startBroker()
	return b
}

// startBroker also subscribes afresh. Its retained messages are gone.
func (b *bed) startBroker() {
	b.broker = b.site.StartBroker("log_type all\n", "")
	b.producer = b.site.Dial("practice", patience)
	b.heard = &heard{}
	must(0, b.site.Dial("operator", patience).Watch(b.t.Context(), device, b.heard.add))
}

func (h *heard) add(news client.News) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case news.Status != nil:
		h.status = *news.Status
	case news.Update != nil:
		h.update = *news.Update
	default:
		h.events = append(h.events, *news.Event)
	}
}

// copyOriginal returns a bed whose machine has no power.
func copyOriginal(t *testing.T) *bed {
	t.Helper()
	prepareOriginal(t)
	site := harness.Site{T: t, Dir: t.TempDir()}
	site.Run(fmt.Sprintf("cp -R %q/site/. .", original.folder))
	return newBed(site, guest.From(t, original.image, original.folder))
}

// resume returns a running machine whose gateway is stopped. The text goes to the end of its configuration,
// which is the [[access]] block that enrol wrote.
func resume(t *testing.T, configuration string) *bed {
	t.Helper()
	b := copyOriginal(t)
	b.pi.Resume(original.folder)
	b.pi.Append(configPath, configuration+ledConfiguration)
	return b
}

// startGateway is resume with a gateway that is online, and has no reader yet.
func startGateway(t *testing.T, configuration string) *bed {
	t.Helper()
	b := resume(t, configuration)
	b.pi.Run("systemctl start apdugate")
	b.awaitOnline()
	b.wantEvents(api.BootupComplete)
	return b
}

// cutPower returns once the broker has published the gateway's will.
func (b *bed) cutPower() {
	b.t.Helper()
	b.pi.CutPower()
	b.awaitStatus("the will", func(s api.Status) bool { return !s.Online })
}

// await shows the last state that it saw, if the right one does not come.
func await[T any](b *bed, what string, look func() T, isRight func(T) bool) (state T) {
	b.t.Helper()
	reached := false
	defer func() {
		if !reached {
			b.t.Logf("instead of %s there was %s", what, must(json.Marshal(state)))
		}
	}()
	harness.Eventually(b.t, patience, what, func() bool {
		state = look()
		reached = isRight(state)
		return reached
	})
	return state
}

func (b *bed) status() api.Status {
	b.heard.mu.Lock()
	defer b.heard.mu.Unlock()
	return b.heard.status
}

func (b *bed) awaitStatus(what string, isRight func(api.Status) bool) api.Status {
	b.t.Helper()
	return await(b, what, b.status, isRight)
}

func (b *bed) awaitOnline() api.Status {
	b.t.Helper()
	return b.awaitStatus("the gateway", func(s api.Status) bool { return s.Online })
}

func (b *bed) awaitUpdate(phase api.UpdatePhase) api.UpdateState {
	b.t.Helper()
	look := func() api.UpdateState {
		b.heard.mu.Lock()
		defer b.heard.mu.Unlock()
		return b.heard.update
	}
	return await(b, "the update state "+string(phase), look, func(s api.UpdateState) bool { return s.Phase == phase })
}

func (b *bed) events() []api.Event {
	b.heard.mu.Lock()
	defer b.heard.mu.Unlock()
	return slices.Clone(b.heard.events)
}

// wantEvents takes the next events, which have to be exactly these.
func (b *bed) wantEvents(want ...api.EventTopic) []api.Event {
	b.t.Helper()
	events := await(b, fmt.Sprint(want), b.events, func(events []api.Event) bool { return len(events) >= len(want) })
	for i, topic := range want {
		if events[i].Topic != topic {
			b.t.Fatalf("got the events %s, want %s", must(json.Marshal(events)), want)
		}
	}
	b.heard.mu.Lock()
	defer b.heard.mu.Unlock()
	b.heard.events = b.heard.events[len(want):]
	return events[:len(want)]
}

// localStatus is empty while the agent does not answer.
func (b *bed) localStatus() (status control.Status) {
	output, _ := b.pi.Try("apdugate status --json")
	_ = json.Unmarshal([]byte(output), &status)
	return status
}

func (b *bed) mainPID(unit string) string {
	return strings.TrimSpace(b.pi.Run("systemctl show --value -p MainPID " + unit))
}

// complaints returns doctor's findings of a verdict, a line for each. It checks that the exit status fits.
func (b *bed) complaints(verdicts ...doctor.Verdict) []string {
	b.t.Helper()
	output, err := b.pi.Try("apdugate doctor --json")
	var findings []doctor.Finding
	if bad := json.Unmarshal([]byte(output), &findings); bad != nil {
		b.t.Fatalf("doctor printed %q: %v", output, errors.Join(err, bad))
	}
	failed := slices.ContainsFunc(findings, func(f doctor.Finding) bool { return f.Verdict == doctor.Failed })
	if failed != (err != nil) {
		b.t.Fatalf("doctor ended with %v after:\n%s", err, output)
	}
	var lines []string
	for _, f := range findings {
		if slices.Contains(verdicts, f.Verdict) {
			lines = append(lines, fmt.Sprintf("%s: %s; %s", f.Check, f.Detail, f.Fix))
		}
	}
	return lines
}

// The waits for doctor ask it again and again, since its own limit of seconds for a step is tight on a crowded host.

func (b *bed) awaitHealthyDoctor() {
	b.t.Helper()
	look := func() []string { return b.complaints(doctor.Failed) }
	await(b, "a doctor without failures", look, func(failures []string) bool { return len(failures) == 0 })
}

func (b *bed) awaitDoctorsFailure(parts ...string) {
	b.t.Helper()
	look := func() []string { return b.complaints(doctor.Failed) }
	b.awaitLine(look, parts...)
}

// awaitDoctorsAdvice takes a warning too.
func (b *bed) awaitDoctorsAdvice(parts ...string) {
	b.t.Helper()
	b.awaitLine(func() []string { return b.complaints(doctor.Warned, doctor.Failed) }, parts...)
}

// awaitWarning returns one of "apdugate status".
func (b *bed) awaitWarning(parts ...string) string {
	b.t.Helper()
	return b.awaitLine(func() []string { return b.localStatus().Warnings }, parts...)
}

func (b *bed) awaitLine(look func() []string, parts ...string) string {
	b.t.Helper()
	says := func(line string) bool { return harness.Says(line, parts...) }
	lines := await(b, fmt.Sprintf("a line with %q", parts), look, func(lines []string) bool {
		return slices.ContainsFunc(lines, says)
	})
	return lines[slices.IndexFunc(lines, says)]
}

func anySays(lines []string, parts ...string) bool {
	return slices.ContainsFunc(lines, func(line string) bool { return harness.Says(line, parts...) })
}
