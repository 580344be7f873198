package updates

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"apdugate/agent/api"
	"apdugate/firmware"
)

var errNoWord = errors.New("it waits for the broker to say that it is still wanted")

// pursue moves a release on towards the updater.
func (f *Follower) pursue(
	ctx context.Context, download firmware.Download, timing firmware.Timing, about api.UpdateState,
) (api.UpdateState, time.Duration) {
	if !f.wish.isCurrent {
		about.Phase = api.UpdateInstalling
		about.Reason = errNoWord.Error()
		if f.attempts.failure != nil {
			about.Phase = api.UpdateFailed
			about.Reason = f.attempts.failure.Error()
		}
		return about, 0
	}
	err := f.handOver(ctx, download, timing, about)
	f.attempts.failure = nil
	about.Phase = api.UpdateInstalling
	switch {
	case errors.Is(err, errNoWord):
		about.Reason = err.Error()
	case err != nil:
		f.attempts.failure = err
		f.attempts.retry = min(max(2*f.attempts.retry, firstRetry), lastRetry)
		about.Phase = api.UpdateFailed
		about.Reason = err.Error()
		return about, f.attempts.retry
	}
	return about, lookEvery
}

// handOver returns nil while the release is in the updater's hands.
func (f *Follower) handOver(
	ctx context.Context, download firmware.Download, timing firmware.Timing, about api.UpdateState,
) error {
	inbox := f.home.AgentInbox()
	a := &f.attempts
	switch {
	case inbox.IsFull():
		a.handedOver = cmp.Or(a.handedOver, time.Now())
		if time.Since(a.handedOver) > timing.Longest()+pickUpSlack {
			return errors.New("the updater does not take the release; see systemctl status apdugate-update.path")
		}
		return nil
	case !a.handedOver.IsZero():
		a.handedOver = time.Time{}
		if attempt := f.home.LastAttempt(); attempt.Sequence == about.Sequence {
			return refusalIn(attempt)
		}
	}
	if err := f.download(ctx, download, about); err != nil {
		return err
	}
	if f.wishes.get() != f.wish {
		return errNoWord
	}
	if err := inbox.HandOver(download); err != nil {
		return err
	}
	a.handedOver = time.Now()
	return nil
}

func (f *Follower) download(ctx context.Context, download firmware.Download, about api.UpdateState) error {
	about.Phase = api.UpdateDownloading
	f.report(about)
	download.Progress = func(have int64) {
		if tens := int(have*10/download.Program.Size) * 10; tens != about.Progress {
			about.Progress = tens
			f.report(about)
		}
	}
	return f.home.AgentInbox().Download(ctx, download)
}

func refusalIn(attempt firmware.Attempt) error {
	if attempt.Error == "" { // it has switched since we read the state
		return nil
	}
	return fmt.Errorf("the updater refused: %.300s", attempt.Error)
}
