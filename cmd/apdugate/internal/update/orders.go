package update

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"apdugate/agent/config"
	"apdugate/cmd/apdugate/internal/systemd"
	"apdugate/cmd/internal/cli"
	"apdugate/firmware"
)

const lookEvery = 200 * time.Millisecond

// Orders hands a technician's orders to the updater, and waits for their outcome.
// The updater goes on if the wait is cut short.
type Orders struct {
	Home      firmware.Home
	Settings  config.Update
	IsRoot    bool
	Systemctl systemd.Command
	// Progress takes a line for each stage.
	Progress io.Writer
}

// Install sees a release through its trial. Its programs lie in folder.
func (o *Orders) Install(ctx context.Context, release firmware.Release, folder string) error {
	manifest, err := o.verify(release)
	if err != nil {
		return err
	}
	if err := o.placeInstallOrder(release, manifest, folder); err != nil {
		return err
	}
	if err := o.awaitUpdater(ctx); err != nil {
		return err
	}
	cli.Fprintf(o.Progress, "%s is on trial for at least %v\n", manifest.Version, o.Settings.StableFor.Duration)
	return o.awaitVerdict(ctx)
}

func (o *Orders) verify(release firmware.Release) (firmware.Manifest, error) {
	keys, err := o.Settings.ReadKeys()
	if err != nil {
		return firmware.Manifest{}, cli.Usage(err)
	}
	return release.Verify(keys)
}

// placeInstallOrder first checks what the updater will, so that a mistake is told at once.
func (o *Orders) placeInstallOrder(release firmware.Release, manifest firmware.Manifest, folder string) error {
	if err := o.Home.CheckDisk(); err != nil {
		return err
	}
	state, err := o.stateIfReady()
	if err != nil {
		return err
	}
	program, err := state.Admit(manifest, firmware.OwnArchitecture())
	if err != nil {
		return err
	}
	content, err := os.Open(filepath.Join(folder, manifest.FileName(program)))
	if err != nil {
		return err
	}
	defer content.Close()
	return o.Home.LocalInbox().Put(release, program, content)
}

// RollBack goes back to the previous version, in the name of user.
func (o *Orders) RollBack(ctx context.Context, user string) error {
	state, err := o.stateIfReady()
	if err != nil {
		return err
	}
	if err := o.Home.OrderRollback(state.Current, "taken back by "+user); err != nil {
		return err
	}
	if err := o.awaitUpdater(ctx); err != nil {
		return err
	}
	state, err = LoadState(o.Home)
	if err == nil {
		cli.Fprintf(o.Progress, "%s is running again\n", state.VersionOf(state.Current))
	}
	if forgets := firmware.CheckKeeps(string(o.Home.Lasting)); forgets != nil {
		cli.Fprintf(o.Progress, "this lasts only until the next boot: %v\n", forgets)
	}
	return err
}

func (o *Orders) stateIfReady() (firmware.State, error) {
	state, err := LoadState(o.Home)
	switch {
	case err != nil:
		return state, err
	case !o.IsRoot:
		return state, cli.Hint(errors.New("only root may change the version"), "run it with sudo")
	case o.Home.HasLocalOrder():
		busy := errors.New("the updater is still busy with an earlier order")
		return state, cli.Hint(busy, "see journalctl -u %s", systemd.UpdaterUnit)
	}
	return state, nil
}

func (o *Orders) awaitUpdater(ctx context.Context) error {
	if _, err := o.Systemctl(ctx, "start", "--no-block", systemd.UpdaterUnit); err != nil {
		return cli.Hint(err, "the order stays, and is carried out when %s next starts", systemd.UpdaterUnit)
	}
	fmt.Fprintln(o.Progress,
		"the updater waits for the readers and a break between card sessions, and restarts the gateway")
	isOrderClosed := func() bool { return !o.Home.HasLocalOrder() }
	if err := o.await(ctx, isOrderClosed); err != nil {
		return err
	}
	if refusal := o.Home.LastAttempt().Error; refusal != "" {
		return errors.New(refusal)
	}
	return nil
}

func (o *Orders) awaitVerdict(ctx context.Context) error {
	var state firmware.State
	var loadErr error
	isTrialOver := func() bool {
		state, loadErr = LoadState(o.Home)
		return state.Trial == nil
	}
	if err := o.await(ctx, isTrialOver); err != nil {
		return err
	}
	if loadErr != nil {
		return loadErr
	}
	running := state.VersionOf(state.Current)
	if back := state.RolledBack; back != nil {
		return fmt.Errorf("%s was rolled back to %s: %s", back.Version, running, back.Reason)
	}
	cli.Fprintf(o.Progress, "%s is installed\n", running)
	return nil
}

// await polls, since the updater outlives this process and owes it nothing.
func (o *Orders) await(ctx context.Context, isDone func() bool) error {
	ctx, cancel := context.WithTimeout(ctx, o.Settings.Timing().Longest()+2*systemd.Timeout)
	defer cancel()
	for !isDone() {
		select {
		case <-time.After(lookEvery):
		case <-ctx.Done():
			return cli.Hint(errors.New("stopped waiting; the updater goes on"), "see apdugate update status")
		}
	}
	return nil
}
