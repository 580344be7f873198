// Package updates is the agent's share of an update: it downloads the desired
// release, hands it to the updater, and tells how things stand. It needs no
// rights, and keeps nothing that a restart could lose but its pause between attempts.
//
// A release lies in the updater's inbox only while the broker is known to ask for it.
// After a cancel, another wish, a lost link or a restart, it is first of all taken out.
package updates

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"io/fs"
	"net/http"
	"time"

	"apdugate/agent/api"
	"apdugate/firmware"
)

const (
	// lookEvery applies only while the updater is at work.
	lookEvery = time.Second
	// The pause after a failure doubles, to spare the SD card and the line.
	firstRetry = 30 * time.Second
	lastRetry  = 6 * time.Hour
	// pickUpSlack is what the updater may take on top of its configured waits.
	pickUpSlack = 5 * time.Minute
)

// Settings is what a reload may change.
type Settings struct {
	Keys   []ed25519.PublicKey
	Timing firmware.Timing
	Client *http.Client
}

// Follower follows the desired release.
type Follower struct {
	home     firmware.Home
	settings func() Settings
	report   func(api.UpdateState)
	wishes   latestWish
	poked    chan struct{}

	// These belong to Run.
	wish     wish
	attempts attempts
}

// attempts is how one wish has fared.
type attempts struct {
	handedOver time.Time
	retry      time.Duration
	// failure is that of the last attempt.
	failure error
}

// New returns a follower. report hears each state, perhaps more than once.
func New(home firmware.Home, settings func() Settings, report func(api.UpdateState)) *Follower {
	f := &Follower{home: home, settings: settings, poked: make(chan struct{}, 1)}
	f.report = func(state api.UpdateState) {
		state.Cancellable = state.Phase.CanBeCancelled()
		report(state)
	}
	f.wishes.changed = make(chan struct{}, 1)
	return f
}

// Reconsider has the desired release judged again, as after a change of keys.
func (f *Follower) Reconsider() { signal(f.poked) }

// Run works until ctx ends.
func (f *Follower) Run(ctx context.Context) {
	for ctx.Err() == nil {
		latest := f.wishes.take()
		if latest.payload != f.wish.payload {
			f.attempts = attempts{}
		}
		f.wish = latest
		state, wait := f.stepUnlessOverruled(ctx)
		if ctx.Err() != nil || f.wishes.get() != f.wish {
			continue
		}
		f.report(state)
		var due <-chan time.Time
		if wait > 0 {
			due = time.After(wait)
		}
		select {
		case <-f.wishes.changed: // the same one again asks for a new attempt
		case <-due:
		case <-f.poked:
		case <-ctx.Done():
		}
	}
	if inbox := f.home.AgentInbox(); inbox.IsFull() { // from here on, nobody would hear a cancel
		_ = inbox.Withdraw() // the next start does it otherwise
	}
}

// stepUnlessOverruled cuts a download short for another wish, but not for the same one again or a lost link.
func (f *Follower) stepUnlessOverruled(ctx context.Context) (state api.UpdateState, wait time.Duration) {
	ctx, overrule := context.WithCancel(ctx)
	defer overrule()
	done := make(chan struct{})
	go func() {
		defer close(done)
		state, wait = f.step(ctx)
	}()
	for {
		select {
		case <-f.wishes.changed:
			if f.wishes.get().payload != f.wish.payload {
				overrule()
			}
		case <-done:
			return state, wait
		}
	}
}

// step does what is due. It returns how things stand, and when to look again if ever.
func (f *Follower) step(ctx context.Context) (api.UpdateState, time.Duration) {
	inbox := f.home.AgentInbox()
	settings := f.settings()
	// The updater empties the inbox after it has written the state, so the inbox has to be looked at first.
	wasFull := inbox.IsFull()
	state, download := f.judge(settings)
	if wasFull && (download == nil || !f.wish.isCurrent || !inbox.Holds(download.Release)) && inbox.IsFull() {
		if err := inbox.Withdraw(); err != nil {
			return f.stateOfStuckRelease(state, err)
		}
		f.attempts.handedOver = time.Time{}
	}
	if wasFull { // the updater may have been quicker
		state, download = f.judge(settings)
	}
	switch {
	case download != nil:
		return f.pursue(ctx, *download, settings.Timing, state)
	case state.Phase == api.UpdateOnTrial:
		return state, lookEvery
	case f.wish.isCurrent:
		inbox.DropDownloads("")
	}
	return state, 0
}

// stateOfStuckRelease must not pass for a cancel while the updater may be switching.
func (f *Follower) stateOfStuckRelease(judged api.UpdateState, err error) (api.UpdateState, time.Duration) {
	isDiskFault := !errors.Is(err, firmware.ErrInboxInUse)
	switch {
	case isDiskFault && judged.Phase == "":
		judged.Phase = api.UpdateInstalling
		judged.Reason = "the inbox cannot be emptied: " + err.Error()
		return judged, firstRetry
	case isDiskFault: // the updater asks before it switches, and this state stops it
		return judged, firstRetry
	case judged.Phase == api.UpdateOnTrial:
		return judged, lookEvery
	}
	claimed := f.home.AgentInbox().Claimed()
	about := api.UpdateState{Phase: api.UpdateInstalling, Version: claimed.Version, Sequence: claimed.Sequence}
	about.Reason = "the updater may have begun to switch"
	return about, lookEvery / 10
}

// judge returns a download if the wish asks for a release that is to be installed. The state then only names it.
func (f *Follower) judge(settings Settings) (api.UpdateState, *firmware.Download) {
	installed, loadErr := f.home.Store().Load()
	last := api.UpdateStateOf(installed)
	// An updater that sees a trial through is of the version before, and so must find no order of ours afterwards.
	if installed.Trial != nil || f.wish.payload == "" {
		return last, nil
	}
	if errors.Is(loadErr, fs.ErrNotExist) {
		loadErr = errors.New("this gateway was not installed from the package, and so has no updater")
	}

	download, err := f.wish.read(settings.Keys)
	about := api.UpdateState{Version: download.Manifest.Version, Sequence: download.Manifest.Sequence}
	switch {
	case err != nil:
	case about.Sequence == last.Sequence:
		return last, nil
	case installed.Runs(download.Manifest):
		about.Phase = api.UpdateInstalled
		return about, nil
	default:
		download.Program, err = installed.Admit(download.Manifest, firmware.OwnArchitecture())
		diskErr := f.home.CheckDisk()
		err = cmp.Or(diskErr, loadErr, err)
	}
	if err != nil {
		about.Phase = api.UpdateRefused
		about.Reason = err.Error()
		return about, nil
	}
	download.Client = settings.Client
	return about, &download
}
