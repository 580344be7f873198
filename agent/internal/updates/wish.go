package updates

import (
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"sync"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/link"
	"apdugate/firmware"
)

// wish is what update/desired last said.
type wish struct {
	payload string
	// isCurrent is set while the connection lasts over which it came. Without one, it may have been cancelled.
	isCurrent bool
	// connection counts them, so that one that has ended is not believed.
	connection uint64
}

func (w *wish) set(payload []byte) (isNews bool) {
	w.payload = string(payload[:min(len(payload), 2*firmware.MaxReleaseSize)])
	w.isCurrent = true
	return true
}

func (w *wish) endConnection() (isNews bool) {
	w.connection++
	w.isCurrent = false
	return true
}

// latestWish passes wishes on without blocking.
type latestWish struct {
	mu      sync.Mutex
	wish    wish
	changed chan struct{}
}

func (l *latestWish) get() wish {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.wish
}

// change wakes the follower if edit says so.
func (l *latestWish) change(edit func(*wish) (isNews bool)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if edit(&l.wish) {
		signal(l.changed)
	}
}

// take also forgets that there was a change.
func (l *latestWish) take() wish {
	l.mu.Lock()
	defer l.mu.Unlock()
	select {
	case <-l.changed:
	default:
	}
	return l.wish
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Desire takes the payload of update/desired. It does not block, and only the latest counts.
func (f *Follower) Desire(payload []byte) {
	f.wishes.change(func(w *wish) bool { return w.set(payload) })
}

// Listen subscribes to update/desired on a new connection, and believes what comes over it until lost is closed.
// A cancel leaves no retained message, so silence after the subscription counts as one.
// Nothing is installed in the meantime, so a message that is later costs only a download.
func (f *Follower) Listen(lost <-chan struct{}, subscribe func(hear func(payload []byte)) error) error {
	var connection uint64
	f.wishes.change(func(w *wish) bool {
		w.endConnection()
		connection = w.connection
		return true
	})
	whileItLasts := func(edit func(*wish) bool) {
		f.wishes.change(func(w *wish) bool { return w.connection == connection && edit(w) })
	}
	err := subscribe(func(payload []byte) {
		whileItLasts(func(w *wish) bool { return w.set(payload) })
	})
	if err != nil {
		whileItLasts((*wish).endConnection)
		return err
	}
	go func() {
		defer whileItLasts((*wish).endConnection)
		select {
		case <-time.After(link.RetainedWithin):
			whileItLasts(func(w *wish) bool { return !w.isCurrent && w.set(nil) })
			<-lost
		case <-lost:
		}
	}()
	return nil
}

// read returns what the manifest claims even with an error, so that a refusal can name its release.
func (w wish) read(keys []ed25519.PublicKey) (d firmware.Download, err error) {
	var desired api.Desired
	if json.Unmarshal([]byte(w.payload), &desired) != nil {
		return d, errors.New("update/desired is not JSON with a url and a release")
	}
	d.URL = desired.URL
	d.Release = desired.Release
	d.Manifest, _ = d.Release.Unverified()
	if _, err = d.Release.Verify(keys); err != nil {
		return d, err
	}
	return d, firmware.CheckURL(d.URL)
}
