// Package updates is the agent's share of an update: it downloads the desired
// release, hands it to the updater, and tells how things stand. It needs no
// rights, and keeps nothing that a restart could lose but its pause between attempts.
package updates

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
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
	wishes   chan []byte
	poked    chan struct{}

	// These belong to Run.
	wish       []byte
	handedOver time.Time
	retry      time.Duration
}

// New returns a follower. report hears each state, perhaps more than once.
func New(home firmware.Home, settings func() Settings, report func(api.UpdateState)) *Follower {
	return &Follower{home: home, settings: settings, report: report, wishes: make(chan []byte, 1), poked: make(chan struct{}, 1)}
}

// Desire takes the payload of update/desired. It does not block, and only the latest counts.
func (f *Follower) Desire(payload []byte) {
	select {
	case <-f.wishes:
	default:
	}
	select {
	case f.wishes <- bytes.Clone(payload[:min(len(payload), 2*firmware.MaxReleaseSize)]):
	default:
	}
}

// Reconsider has the desired release judged again, as after a change of keys.
func (f *Follower) Reconsider() {
	select {
	case f.poked <- struct{}{}:
	default:
	}
}

// Run works until ctx ends.
func (f *Follower) Run(ctx context.Context) {
	for ctx.Err() == nil {
		wish, state, wait := f.stepUnlessOverruled(ctx)
		if !bytes.Equal(wish, f.wish) {
			f.wish, f.handedOver, f.retry = wish, time.Time{}, 0
			continue
		}
		if ctx.Err() == nil {
			f.report(state)
		}
		var due <-chan time.Time
		if wait > 0 {
			due = time.After(wait)
		}
		select {
		case wish = <-f.wishes: // the same one again asks for a new attempt
			if !bytes.Equal(wish, f.wish) {
				f.wish, f.handedOver, f.retry = wish, time.Time{}, 0
			}
		case <-due:
		case <-f.poked:
		case <-ctx.Done():
		}
	}
}

// stepUnlessOverruled cuts a download short for another wish, but not for the same one again.
func (f *Follower) stepUnlessOverruled(ctx context.Context) (wish []byte, state api.UpdateState, wait time.Duration) {
	ctx, overrule := context.WithCancel(ctx)
	defer overrule()
	done := make(chan struct{})
	go func() {
		defer close(done)
		state, wait = f.step(ctx)
	}()
	for wish = f.wish; bytes.Equal(wish, f.wish); {
		select {
		case wish = <-f.wishes:
		case <-done:
			return wish, state, wait
		}
	}
	overrule()
	<-done
	return wish, state, wait
}

// step does what is due. It returns how things stand, and when to look again if ever.
func (f *Follower) step(ctx context.Context) (api.UpdateState, time.Duration) {
	installed, loadErr := f.home.Store().Load()
	last := api.UpdateStateOf(installed)
	switch {
	case installed.Trial != nil:
		return last, lookEvery
	case len(f.wish) == 0:
		return last, 0
	case errors.Is(loadErr, fs.ErrNotExist):
		loadErr = errors.New("this gateway was not installed from the package, and so has no updater")
	}

	settings := f.settings()
	download, err := readWish(f.wish, settings.Keys)
	about := api.UpdateState{Version: download.Manifest.Version, Sequence: download.Manifest.Sequence}
	if err == nil && about.Sequence == last.Sequence {
		return last, 0
	} else if err == nil && installed.Runs(download.Manifest) {
		about.Phase = api.UpdateInstalled
		return about, 0
	}
	if err = cmp.Or(err, loadErr); err == nil {
		download.Program, err = installed.Admit(download.Manifest, firmware.OwnArchitecture())
	}
	if err != nil {
		about.Phase, about.Reason = api.UpdateRefused, err.Error()
		return about, 0
	}

	if err := f.handOver(ctx, download, settings, about); err != nil {
		f.retry = min(max(2*f.retry, firstRetry), lastRetry)
		about.Phase, about.Reason = api.UpdateFailed, err.Error()
		return about, f.retry
	}
	about.Phase = api.UpdateInstalling
	return about, lookEvery
}

// readWish returns what the manifest claims even with an error, so that a refusal can name its release.
func readWish(wish []byte, keys []ed25519.PublicKey) (d firmware.Download, err error) {
	var desired api.Desired
	if json.Unmarshal(wish, &desired) != nil {
		return d, errors.New("update/desired is not JSON with a url and a release")
	}
	d.URL, d.Release = desired.URL, desired.Release
	d.Manifest, _ = d.Release.Unverified()
	_, err = d.Release.Verify(keys)
	return d, cmp.Or(err, firmware.CheckURL(d.URL))
}

// handOver returns nil while the release is in the updater's hands.
func (f *Follower) handOver(ctx context.Context, download firmware.Download, settings Settings, about api.UpdateState) error {
	inbox, t := f.home.AgentInbox(), settings.Timing
	switch waited := time.Since(f.handedOver); {
	case inbox.IsFull() && !f.handedOver.IsZero() && waited > t.Longest()+pickUpSlack:
		return errors.New("the updater does not take the release; see systemctl status apdugate-update.path")
	case inbox.IsFull(): // perhaps with an earlier release, whose end has to be waited for
		f.handedOver = cmp.Or(f.handedOver, time.Now())
		return nil
	case !f.handedOver.IsZero():
		f.handedOver = time.Time{}
		if attempt := f.home.LastAttempt(); attempt.Sequence == about.Sequence {
			return refusalIn(attempt)
		}
	}
	about.Phase, download.Client = api.UpdateDownloading, settings.Client
	f.report(about)
	download.Progress = func(have int64) {
		if tens := int(have*10/download.Program.Size) * 10; tens != about.Progress {
			about.Progress = tens
			f.report(about)
		}
	}
	err := inbox.Fetch(ctx, download)
	if err == nil {
		f.handedOver = time.Now()
	}
	return err
}

func refusalIn(attempt firmware.Attempt) error {
	if attempt.Error == "" { // it has switched since we read the state
		return nil
	}
	return fmt.Errorf("the updater refused: %.300s", attempt.Error)
}
