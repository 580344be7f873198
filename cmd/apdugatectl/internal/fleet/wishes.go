package fleet

import (
	"errors"
	"fmt"
	"sync"

	"apdugate/agent/api"
	"apdugate/agent/client"
)

// ErrOverruled is wrapped, beside [ErrHalted], when a rollout gives way to someone else.
var ErrOverruled = errors.New("someone else")

// sequenceOf returns 0 for a wish that is empty or cannot be read.
func sequenceOf(wish client.Wish) uint64 {
	if wish.Desired == nil {
		return 0
	}
	manifest, _ := wish.Desired.Release.Unverified()
	return manifest.Sequence
}

// interference is what others have done to a rollout's gateways.
type interference struct {
	mu sync.Mutex
	// first is why the rollout has to halt.
	first     error
	cancelled map[api.Device]bool
	// withdrawing is the gateway whose wish the rollout itself is taking back.
	withdrawing api.Device
}

// HearWish takes what [client.Client.WatchWishes] brings of the rollout's gateways. A cancel counts also for one
// that has not been told yet, or is through: whoever sent it does not want the rollout to go on.
func (r *Rollout) HearWish(wish client.Wish) {
	others := &r.others
	others.mu.Lock()
	defer others.mu.Unlock()
	isCancel := wish.Desired == nil
	if wish.Stored || isCancel && wish.Device == others.withdrawing || !isCancel && sequenceOf(wish) == r.Sequence {
		return
	}
	if others.cancelled == nil {
		others.cancelled = map[api.Device]bool{}
	}
	others.cancelled[wish.Device] = isCancel
	switch {
	case others.first != nil:
	case isCancel:
		others.first = fmt.Errorf("%w: %w has cancelled the update of %s", ErrHalted, ErrOverruled, wish.Device)
	default:
		others.first = fmt.Errorf("%w: %w has told %s to run another release", ErrHalted, ErrOverruled, wish.Device)
	}
}

func (i *interference) err() error {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.first
}

func (i *interference) hasCancelled(device api.Device) bool {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.cancelled[device]
}

func (i *interference) setWithdrawing(device api.Device) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.withdrawing = device
}
