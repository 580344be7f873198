package updates

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"sync"
	"time"

	"apdugate/agent/api"
	"apdugate/firmware"
)

// retainedWithin is how soon after a subscription its retained message comes, if there is one. MQTT does not say
// that there is none. Nothing is installed in the meantime, so a message that is later costs only a download.
const retainedWithin = 3 * time.Second

// wish is what update/desired last said.
type wish struct {
	payload string
	// isCurrent is set while the connection lasts over which it came. Without one, it may have been cancelled.
	isCurrent bool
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

func (l *latestWish) change(edit func(*wish)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	edit(&l.wish)
	signal(l.changed)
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
	kept := string(payload[:min(len(payload), 2*firmware.MaxReleaseSize)])
	f.wishes.change(func(w *wish) { *w = wish{payload: kept, isCurrent: true} })
}

// Listen follows update/desired over one connection, and returns once connected has ended or subscribe has failed.
// A cancel leaves no retained message, so silence after the subscription counts as one.
func (f *Follower) Listen(connected context.Context, subscribe func(hear func(payload []byte)) error) error {
	var mu sync.Mutex
	var heard, over bool
	defer func() {
		mu.Lock()
		defer mu.Unlock()
		over = true
		f.wishes.change(func(w *wish) { w.isCurrent = false })
	}()
	err := subscribe(func(payload []byte) {
		mu.Lock()
		defer mu.Unlock()
		if !over {
			heard = true
			f.Desire(payload)
		}
	})
	if err != nil {
		return err
	}
	select {
	case <-time.After(retainedWithin):
	case <-connected.Done():
		return nil
	}
	mu.Lock()
	if !heard {
		f.Desire(nil)
	}
	mu.Unlock()
	<-connected.Done()
	return nil
}

// read returns what the manifest claims even with an error, so that a refusal can name its release.
func (w wish) read(keys []ed25519.PublicKey) (d firmware.Download, err error) {
	var desired api.Desired
	if json.Unmarshal([]byte(w.payload), &desired) != nil {
		return d, errors.New("update/desired is not JSON with a url and a release")
	}
	d.URL, d.Release = desired.URL, desired.Release
	d.Manifest, _ = d.Release.Unverified()
	_, err = d.Release.Verify(keys)
	return d, cmp.Or(err, firmware.CheckURL(d.URL))
}
