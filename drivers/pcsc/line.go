package pcsc

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// errAbandoned reports a call that was started and that nobody waits for any more.
var errAbandoned = errors.New("the reader did not answer")

// line makes the calls on one PC/SC context, one at a time. A second call beside
// one that hangs would block inside libpcsclite, and stall other contexts with it.
type line struct {
	// work leads to one goroutine, since growing a new one's stack would slow every command.
	work chan func()
	// pending is closed when the last call has returned.
	pending chan struct{}
	// slow, if set, is called in the caller's goroutine when a call takes hangsAfter or is given up.
	slow func()
}

// call runs f and waits for it while ctx lasts. What f writes may be read only
// after a nil error, or in the clean-up.
func (l *line) call(ctx context.Context, f func() error) error {
	if l.hangs() {
		return errors.New("the reader is still busy with an earlier call")
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	var err error
	done := make(chan struct{})
	l.pending = done
	l.enqueue(func() {
		defer close(done)
		err = f()
	})
	if abandoned := l.await(ctx, done); abandoned != nil {
		return abandoned
	}
	return err
}

func (l *line) await(ctx context.Context, done <-chan struct{}) error {
	hanging := time.NewTimer(hangsAfter)
	defer hanging.Stop()
	for {
		select {
		case <-done:
			return nil
		case <-hanging.C:
		case <-ctx.Done():
		}
		if l.slow != nil {
			l.slow()
		}
		if ctx.Err() != nil {
			return fmt.Errorf("%w: %w", errAbandoned, ctx.Err())
		}
	}
}

// enqueue does not block: at most the clean-up waits behind a call.
func (l *line) enqueue(job func()) {
	if l.work == nil {
		l.work = make(chan func(), 2)
		go func(work <-chan func()) {
			for job := range work {
				job()
			}
		}(l.work)
	}
	l.work <- job
}

func (l *line) hangs() bool {
	select {
	case <-l.pending:
		return false
	default:
		return l.pending != nil
	}
}

// awaitReturn waits for a call that was abandoned, while ctx lasts.
func (l *line) awaitReturn(ctx context.Context) {
	if l.hangs() {
		select {
		case <-l.pending:
		case <-ctx.Done():
		}
	}
}

// close runs cleanUp after the last call, however long that takes. It waits for
// it only while ctx lasts, and not at all behind a call that hangs.
func (l *line) close(ctx context.Context, cleanUp func() error) error {
	var err error
	hangs := l.hangs()
	done := make(chan struct{})
	l.enqueue(func() {
		defer close(done)
		err = cleanUp()
	})
	close(l.work)
	l.work = nil
	if hangs {
		return nil
	}
	if abandoned := l.await(ctx, done); abandoned != nil {
		return abandoned
	}
	return err
}
