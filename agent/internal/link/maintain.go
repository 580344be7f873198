package link

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"
)

// The pause between attempts doubles up to shortPause, so that a broker's restart
// costs seconds. In an outage it grows on to longPause, so that a fleet does not
// storm the broker when it returns.
const (
	firstPause = 100 * time.Millisecond
	shortPause = 3 * time.Second
	longPause  = 30 * time.Second
	outage     = 2 * time.Minute
	// stable is how long a connection must last to count as a success. Two
	// clients with one id evict each other at once, and should do so slowly.
	stable = 10 * time.Second
)

// DialAny connects to the first of the brokers that answers.
func DialAny(ctx context.Context, options Options) (*Conn, error) {
	var failures []error
	for _, broker := range options.Brokers {
		conn, err := Dial(ctx, broker, options)
		if err == nil {
			return conn, nil
		}
		failures = append(failures, fmt.Errorf("%s: %w", broker, err))
	}
	return nil, errors.Join(failures...)
}

// LongestAttempt bounds one round of [Maintain] that fails, with its pause.
func LongestAttempt(options Options) time.Duration {
	return time.Duration(len(options.Brokers))*2*networkTimeout + longPause
}

// Maintain connects again and again until ctx ends. serve returns when its
// connection is lost or to be replaced, or when ctx ends. failed hears why each attempt or connection ended.
func Maintain(ctx context.Context, dial func(context.Context) (*Conn, error), serve func(*Conn), failed func(error)) {
	var pauses backoff
	for {
		conn, err := dial(ctx)
		if err == nil {
			began := time.Now()
			serve(conn)
			conn.Close()
			err = conn.Err()
			pauses.since = time.Time{} // a link that flaps is no outage
			if time.Since(began) >= stable {
				pauses = backoff{}
			}
		}
		if ctx.Err() != nil {
			return
		}
		failed(err)
		select {
		case <-time.After(pauses.next()):
		case <-ctx.Done():
			return
		}
	}
}

type backoff struct {
	since time.Time
	pause time.Duration
}

// next returns a random pause in the upper half of the current one.
func (b *backoff) next() time.Duration {
	if b.since.IsZero() {
		b.since = time.Now()
	}
	ceiling := shortPause
	if time.Since(b.since) > outage {
		ceiling = longPause
	}
	b.pause = min(max(2*b.pause, firstPause), ceiling)
	return b.pause/2 + rand.N(b.pause/2) //nolint:gosec // jitter needs no secrecy
}
