package fleet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"apdugate/agent/api"
)

const (
	lookEvery = 200 * time.Millisecond
	// offlineAfter outlasts a restart, in which a quick gateway may be before we have heard of its progress.
	offlineAfter = 2 * time.Minute
)

// Rollout is the plan for one release.
type Rollout struct {
	View *View
	// Desire sets a gateway's desired release, or takes it back.
	Desire func(ctx context.Context, device api.Device, wanted bool) error
	// CatchUp, if set, returns once [Rollout.HearWish] has been given what a lost connection held back.
	CatchUp  func(context.Context) error
	Sequence uint64

	Devices []api.Device
	// Canaries go first, and none may fail. The default is the first gateway that is online.
	Canaries    []api.Device
	WaveSize    int
	MaxFailures int
	// WaveTimeout bounds one wave. A gateway that has not finished by then has failed.
	WaveTimeout time.Duration
	// RetryFor is how long after its first failed attempt a gateway may go on trying.
	RetryFor time.Duration

	// OnWave and OnProgress tell how it goes.
	OnWave     func(name string, devices []api.Device)
	OnProgress func(api.Device, api.UpdateState)

	others interference
}

// Result sorts the gateways by how far they came. Each list is in the order of their names.
type Result struct {
	Installed []api.Device `json:"installed"`
	Failed    []api.Device `json:"failed"`
	// Later are offline, and will update when they are back.
	Later []api.Device `json:"later"`
	// Untouched were left as they are, because the rollout halted.
	Untouched []api.Device `json:"untouched"`
}

// ErrHalted is wrapped when a rollout stops of its own accord.
var ErrHalted = errors.New("the rollout has halted")

// Run goes through the canaries, the waves, and last of all the gateways that are offline.
func (r *Rollout) Run(ctx context.Context) (Result, error) {
	result, err := r.runStages(ctx)
	// Who finishes first within a wave is chance, and a run that resumes cannot know it.
	for _, devices := range [][]api.Device{result.Installed, result.Failed, result.Later, result.Untouched} {
		slices.Sort(devices)
	}
	return result, err
}

func (r *Rollout) runStages(ctx context.Context) (Result, error) {
	result := Result{
		Installed: []api.Device{},
		Failed:    []api.Device{},
		Later:     []api.Device{},
		Untouched: []api.Device{},
	}
	for _, device := range sortedSet(slices.Concat(r.Devices, r.Canaries)) {
		state := r.View.Gateway(device).Update
		toldInEarlierRun := state.Sequence == r.Sequence
		switch {
		case toldInEarlierRun && state.Phase == api.UpdateInstalled:
			result.Installed = append(result.Installed, device)
		case toldInEarlierRun && state.Phase == api.UpdateRolledBack:
			result.Failed = append(result.Failed, device)
			r.OnProgress(device, state)
		default:
			result.Untouched = append(result.Untouched, device)
		}
	}
	if err := r.runCanaries(ctx, &result); err != nil {
		return result, err
	}
	for number := 1; ; number++ {
		if len(result.Failed) > r.MaxFailures {
			return result, fmt.Errorf("%w: %d failed, and %d may", ErrHalted, len(result.Failed), r.MaxFailures)
		}
		wave := r.online(result.Untouched, r.WaveSize)
		if len(wave) == 0 {
			break
		}
		if err := r.runWave(ctx, fmt.Sprint("wave ", number), wave, &result); err != nil {
			return result, err
		}
	}
	for ; len(result.Untouched) > 0; result.Untouched = result.Untouched[1:] {
		if err := r.tell(ctx, result.Untouched[0]); err != nil {
			return result, err
		}
		result.Later = append(result.Later, result.Untouched[0])
	}
	return result, nil
}

func (r *Rollout) online(devices []api.Device, most int) (found []api.Device) {
	for _, device := range devices {
		if len(found) < most && r.View.Gateway(device).Online {
			found = append(found, device)
		}
	}
	return found
}

// runCanaries returns nil only once the release has passed on some gateway.
func (r *Rollout) runCanaries(ctx context.Context, result *Result) error {
	canaries := slices.Clone(r.Canaries)
	switch {
	case len(canaries) > 0:
	case len(result.Installed) > 0:
		return nil
	case len(result.Failed) > 0:
		canaries = result.Failed[:1:1]
	default:
		canaries = r.online(result.Untouched, 1)
		if len(canaries) == 0 {
			return fmt.Errorf("%w: no gateway is online to be the canary", ErrHalted)
		}
	}
	isNoCanary := func(device api.Device) bool { return !slices.Contains(canaries, device) }
	wave := slices.DeleteFunc(slices.Clone(result.Untouched), isNoCanary)
	if len(r.online(wave, len(wave))) < len(wave) {
		return fmt.Errorf("%w: a canary is offline", ErrHalted)
	}
	if len(wave) > 0 {
		if err := r.runWave(ctx, "canary", wave, result); err != nil {
			return err
		}
	}
	for _, canary := range canaries {
		if slices.Contains(result.Failed, canary) {
			return fmt.Errorf("%w: the canary %s failed", ErrHalted, canary)
		} else if slices.Contains(result.Untouched, canary) {
			return fmt.Errorf("%w: the canary %s went offline", ErrHalted, canary)
		}
	}
	return nil
}

func (r *Rollout) runWave(ctx context.Context, name string, wave []api.Device, result *Result) error {
	if err := r.checkOthers(ctx); err != nil {
		return err
	}
	r.OnWave(name, wave)
	seen := map[api.Device]api.UpdateState{}
	firstFailed := map[api.Device]time.Time{}
	for _, device := range wave {
		r.View.forgetUpdate(device)
		if err := r.tell(ctx, device); err != nil {
			return err
		}
		result.Untouched = slices.DeleteFunc(result.Untouched, func(d api.Device) bool { return d == device })
	}
	for began := time.Now(); len(wave) > 0; {
		if err := pause(ctx, lookEvery); err != nil {
			return err
		}
		if err := r.others.err(); err != nil {
			return err
		}
		var unfinished []api.Device
		for _, device := range wave {
			state := r.stateOf(device, time.Since(began))
			if state != seen[device] && state.Phase != "" { // in a restart it may speak of another release
				seen[device] = state
				r.OnProgress(device, state)
			}
			if state.Phase == api.UpdateFailed && firstFailed[device].IsZero() {
				firstFailed[device] = time.Now()
			}
			isOutOfTime := time.Since(firstFailed[device]) >= r.RetryFor || time.Since(began) > r.WaveTimeout
			hasNoProgram := state.Phase == "" || state.Phase == api.UpdateDownloading
			switch {
			case state.Phase == api.UpdateInstalled:
				result.Installed = append(result.Installed, device)
				continue
			case state.Phase == api.UpdateRolledBack, state.Phase == api.UpdateRefused,
				state.Phase == api.UpdateFailed && isOutOfTime:
				result.Failed = append(result.Failed, device)
			case hasNoProgram && !r.View.Gateway(device).Online && time.Since(began) > offlineAfter:
				result.Untouched = append(result.Untouched, device) // the release cannot be to blame yet
			default:
				unfinished = append(unfinished, device)
				continue
			}
			// Left in place, the wish would be tried again with nobody watching.
			if err := r.withdraw(ctx, device, state); err != nil {
				return err
			}
		}
		wave = unfinished
	}
	return nil
}

// checkOthers comes before each write, which would undo what someone else has written.
func (r *Rollout) checkOthers(ctx context.Context) error {
	if r.CatchUp != nil {
		if err := r.CatchUp(ctx); err != nil {
			return err
		}
	}
	return r.others.err()
}

func (r *Rollout) tell(ctx context.Context, device api.Device) error {
	if err := r.checkOthers(ctx); err != nil {
		return err
	}
	if err := r.Desire(ctx, device, true); err != nil {
		return err
	}
	if r.others.hasCancelled(device) { // the two have crossed, and ours may have come last
		overruled := r.others.err()
		withdrawErr := r.Desire(ctx, device, false)
		return errors.Join(overruled, withdrawErr)
	}
	return nil
}

func (r *Rollout) withdraw(ctx context.Context, device api.Device, state api.UpdateState) error {
	if state.Phase == api.UpdateRolledBack { // which is never tried again
		return nil
	}
	if err := r.checkOthers(ctx); err != nil {
		return err
	}
	r.others.setWithdrawing(device)
	defer r.others.setWithdrawing("")
	return r.Desire(ctx, device, false)
}

// stateOf returns what a gateway says of this release, and zero until it says anything.
func (r *Rollout) stateOf(device api.Device, waited time.Duration) api.UpdateState {
	state := r.View.Gateway(device).Update
	refusedUnread := state.Phase == api.UpdateRefused && state.Sequence == 0 // it could not read the number
	if state.Sequence != r.Sequence && !refusedUnread {
		state = api.UpdateState{}
	}
	finished := []api.UpdatePhase{api.UpdateInstalled, api.UpdateRolledBack, api.UpdateRefused, api.UpdateFailed}
	if waited > r.WaveTimeout && !slices.Contains(finished, state.Phase) {
		state.Phase = api.UpdateFailed
		state.Reason = fmt.Sprintf("it did not finish within %v", r.WaveTimeout)
	}
	return state
}
