package pcsc

import (
	"context"
	"errors"
	"fmt"
)

// errAbandoned reports a call that was started and that nobody waits for any more.
var errAbandoned = errors.New("the reader did not answer")

// line makes the calls on one PC/SC context, one at a time. A second call beside
// one that hangs would block inside libpcsclite, and stall other contexts with it.
type line struct {
	// pending is closed when the last call has returned.
	pending chan struct{}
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
	go func() {
		defer close(done)
		err = f()
	}()
	select {
	case <-done:
		return err
	case <-ctx.Done():
		return fmt.Errorf("%w: %w", errAbandoned, ctx.Err())
	}
}

func (l *line) hangs() bool {
	select {
	case <-l.pending:
		return false
	default:
		return l.pending != nil
	}
}

// close runs cleanUp after the last call, however long that takes. It waits for
// it only while ctx lasts, and not at all behind a call that hangs.
func (l *line) close(ctx context.Context, cleanUp func() error) error {
	hangs, pending := l.hangs(), l.pending
	result := make(chan error, 1)
	go func() {
		if pending != nil {
			<-pending
		}
		result <- cleanUp()
	}()
	if hangs {
		return nil
	}
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return fmt.Errorf("%w: %w", errAbandoned, ctx.Err())
	}
}
