package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
	"apdugate/firmware"
)

type updateCommand struct {
	Status   updateStatus   `cmd:"" default:"withargs" help:"Show what is installed, and how the last update went."`
	Install  updateInstall  `cmd:"" help:"Install a release from a folder, and see its trial through."`
	Rollback updateRollback `cmd:"" help:"Go back to the previous version."`
	Work     updateWork     `cmd:"" hidden:"" help:"Be the updater. apdugate-update.service runs this."`
}

func (*updateCommand) Help() string {
	return `The work is done by apdugate-update.service, and goes on if this command is interrupted.

Examples:

    sudo apdugate update install /media/stick/release.json
    sudo apdugate update rollback`
}

func loadUpdateState() (firmware.State, error) {
	state, err := firmware.System.Store().Load()
	if errors.Is(err, fs.ErrNotExist) {
		err = errors.New("updates need the Debian package, and it is not installed")
	}
	return state, err
}

type updateStatus struct {
	JSON bool `help:"Print JSON."`
}

func (c *updateStatus) Run(ctx context.Context, p *program) error {
	state, err := loadUpdateState()
	if err != nil {
		return err
	}
	report := struct {
		Current  string          `json:"current"`
		Previous string          `json:"previous,omitempty"`
		Package  string          `json:"package"`
		Highest  uint64          `json:"highestSequence"`
		Last     api.UpdateState `json:"last"`
	}{Current: state.VersionOf(state.Current), Package: state.Package.Version, Highest: state.Highest, Last: api.UpdateStateOf(state)}
	if state.Current.Slot != "" {
		report.Previous = state.VersionOf(state.Previous)
	}
	// The agent also knows of a release that has not come as far as a switch.
	if status, err := p.askStatus(ctx); err == nil && status.Update != nil && status.Update.Sequence > state.Highest {
		report.Last = *status.Update
	}
	if c.JSON {
		return cli.PrintJSON(report)
	}
	table := cli.Table{}
	table.Row("current", report.Current)
	table.Row("previous", cmp.Or(report.Previous, "none"))
	table.Row("package", report.Package)
	table.Row("sequence", fmt.Sprint("takes releases above ", report.Highest))
	table.Row("last update", cli.DescribeUpdate(report.Last))
	table.Print()
	return nil
}

func needRoot() error {
	if os.Geteuid() != 0 {
		return cli.Hint(errors.New("only root may change the version"), "run it with sudo")
	}
	return nil
}

type updateInstall struct {
	Release string `arg:"" help:"A release.json, or its folder. The programs lie beside it."`
}

// Run checks it all first, so that a mistake is told at once.
func (c *updateInstall) Run(ctx context.Context, p *program) error {
	release, folder, err := cli.ReadRelease(c.Release)
	if err != nil {
		return err
	}
	cfg, err := config.Load(p.Config)
	if err != nil {
		return cli.Usage(err)
	}
	keys, err := cfg.Update.ReadKeys()
	if err != nil {
		return cli.Usage(err)
	}
	manifest, err := release.Verify(keys)
	if err != nil {
		return err
	}
	if err := firmware.System.CheckDisk(); err != nil {
		return err
	}
	state, err := stateForAnOrder()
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
	if err := firmware.System.LocalInbox().Put(release, program, content); err != nil {
		return err
	}
	if err := awaitOrder(ctx, cfg.Update.Timing()); err != nil {
		return err
	}
	cli.Printf("%s is on trial for at least %v\n", manifest.Version, cfg.Update.StableFor.Duration)
	return awaitVerdict(ctx, cfg.Update.Timing())
}

func stateForAnOrder() (firmware.State, error) {
	state, err := loadUpdateState()
	if err = cmp.Or(err, needRoot()); err == nil && firmware.System.HasLocalOrder() {
		err = cli.Hint(errors.New("the updater is still busy with an earlier order"), "see journalctl -u %s", updaterUnit)
	}
	return state, err
}

// await looks at the updater's files, since it outlives this process and owes it nothing.
func await(ctx context.Context, t firmware.Timing, done func() bool) error {
	ctx, cancel := context.WithTimeout(ctx, t.Longest()+2*systemdPatience)
	defer cancel()
	for !done() {
		select {
		case <-time.After(200 * time.Millisecond):
		case <-ctx.Done():
			return cli.Hint(errors.New("stopped waiting; the updater goes on"), "see apdugate update status")
		}
	}
	return nil
}

func awaitOrder(ctx context.Context, t firmware.Timing) error {
	if _, err := systemctl(ctx, "start", "--no-block", updaterUnit); err != nil {
		return cli.Hint(err, "the order stays, and is carried out when %s next starts", updaterUnit)
	}
	cli.Printf("the updater waits for the readers and a break between card sessions, and restarts the gateway\n")
	if err := await(ctx, t, func() bool { return !firmware.System.HasLocalOrder() }); err != nil {
		return err
	}
	if refusal := firmware.System.LastAttempt().Error; refusal != "" {
		return errors.New(refusal)
	}
	return nil
}

func awaitVerdict(ctx context.Context, t firmware.Timing) (err error) {
	var state firmware.State
	waitErr := await(ctx, t, func() bool {
		state, err = loadUpdateState()
		return state.Trial == nil
	})
	if err = cmp.Or(waitErr, err); err != nil {
		return err
	}
	if back := state.RolledBack; back != nil {
		return fmt.Errorf("%s was rolled back to %s: %s", back.Version, state.VersionOf(state.Current), back.Reason)
	}
	cli.Printf("%s is installed\n", state.VersionOf(state.Current))
	return nil
}

type updateRollback struct{}

func (updateRollback) Run(ctx context.Context, p *program) error {
	state, err := stateForAnOrder()
	if err != nil {
		return err
	}
	if err := firmware.System.OrderRollback(state.Current, "taken back by "+cmp.Or(os.Getenv("SUDO_USER"), "root")); err != nil {
		return err
	}
	if err := awaitOrder(ctx, p.configOrDefaults().Update.Timing()); err != nil {
		return err
	}
	if state, err = loadUpdateState(); err == nil {
		cli.Printf("%s is running again\n", state.VersionOf(state.Current))
	}
	if forgets := firmware.CheckKeeps(string(firmware.System.Lasting)); forgets != nil {
		cli.Printf("this lasts only until the next boot: %v\n", forgets)
	}
	return err
}

type updateWork struct{}

// Run gets by without a configuration, since going back must always be possible.
func (updateWork) Run(ctx context.Context, p *program) error {
	cfg, log := p.configOrDefaults(), cli.Logger()
	keys, err := cfg.Update.ReadKeys()
	if err != nil {
		log.Error("no release can be checked", "error", err)
	}
	gateway := &service{config: p.Config, socket: cfg.ControlSocket, readers: cfg.Readers}
	updater := firmware.Updater{
		Store: firmware.System.Store(), Gateway: gateway, IsWanted: gateway.isWanted, Keys: keys,
		Architecture: firmware.OwnArchitecture(), Timing: cfg.Update.Timing(), Log: log,
	}
	return updater.Work(ctx, firmware.System)
}

// adoptCommand is for the package's postinst, which has stopped the updater.
type adoptCommand struct{}

func (adoptCommand) Run() error {
	return firmware.System.Store().Adopt(firmware.Package{Version: cli.Version(), Date: cli.Date()})
}
