package firmware

import (
	"encoding/json"
	"log/slog"
	"slices"
	"time"
)

const (
	baselineFile   = "baseline.json"
	baselineFormat = 1
	// startUp is how long after its start a gateway that lacks nothing we know of may still find more.
	startUp = 30 * time.Second
	// maxBaselineReaders bounds the file, should readers keep coming under new names.
	maxBaselineReaders = 128
)

// baseline is all that the old version has had while a release waited. It is a stored format: see docs/development.md.
type baseline struct {
	Format int `json:"format"`
	// Sequence is that of the release.
	Sequence uint64   `json:"sequence"`
	Broker   bool     `json:"broker"`
	Readers  []string `json:"readers"`
}

func (b baseline) trial() Trial { return Trial{Broker: b.Broker, Readers: b.Readers} }

func (b baseline) isMetBy(health Health) bool { return b.trial().lackIn(health, health.Version) == nil }

// with counts readers of the same name.
func (b baseline) with(health Health) baseline {
	b.Broker = b.Broker || health.Broker
	unmatched := slices.Clone(b.Readers)
	for _, reader := range health.Readers {
		if i := slices.Index(unmatched, reader); i >= 0 {
			unmatched = slices.Delete(unmatched, i, i+1)
		} else if len(b.Readers) < maxBaselineReaders {
			b.Readers = append(slices.Clip(b.Readers), reader)
		}
	}
	return b
}

// survey finds out what a trial has to ask for. One look would not do: after a boot, or
// a restart of the agent or pcscd, a gateway has yet to find its readers and its broker.
type survey struct {
	store  Store
	timing Timing
	log    *slog.Logger

	// had goes into the trial. earlier is of another release, and only a reason to wait.
	had, earlier baseline
	began        time.Time
	// lastUp is when the gateway last answered, and lastWhole when it last had everything.
	lastUp, lastWhole time.Time
}

func (u *Updater) newSurvey(sequence uint64) *survey {
	now := time.Now()
	s := &survey{store: u.Store, timing: u.Timing, log: u.Log, began: now, lastUp: now, lastWhole: now}
	s.had = baseline{Format: baselineFormat, Sequence: sequence}
	var stored baseline
	data, _ := readSmall(u.Store.Disk, baselineFile) // the survey gets by without it
	switch {
	case json.Unmarshal(data, &stored) != nil || stored.Format != baselineFormat:
	case stored.Sequence == sequence:
		s.had = stored
	default:
		s.earlier = stored
	}
	return s
}

// look notes what the gateway has, and reports whether more is not worth waiting for.
func (s *survey) look(health Health) (complete bool) {
	shortWait := min(startUp, s.timing.StableFor)
	longWait := s.timing.HealthyWithin
	if health.Run == "" { // a gateway that cannot start may need this very release
		return time.Since(s.lastUp) >= shortWait
	}
	s.lastUp = time.Now()
	s.note(s.had.with(health))
	if !s.had.isMetBy(health) {
		if time.Since(s.lastWhole) < longWait {
			return false
		}
		s.log.Warn("the trial will not ask for what the running version has lost as well",
			"had", s.had.Readers, "has", health.Readers, "broker", health.Broker)
		s.note(baseline{Format: baselineFormat, Sequence: s.had.Sequence}.with(health))
	}
	s.lastWhole = time.Now()

	switch waited := time.Since(s.began); {
	case waited >= longWait:
		return true
	case len(health.Readers) == 0, health.LacksReader, !s.earlier.isMetBy(health):
		return health.Uptime >= longWait && waited >= shortWait
	}
	return health.Uptime == 0 || health.Uptime >= shortWait
}

// note writes only a change, for the survey that follows a reboot.
func (s *survey) note(had baseline) {
	if had.Broker == s.had.Broker && slices.Equal(had.Readers, s.had.Readers) {
		return
	}
	s.had = had
	if err := replace(s.store.Disk, baselineFile, encode(had)); err != nil {
		s.log.Warn("could not note the gateway's readers", "error", err)
	}
}
