package main

import (
	"cmp"
	"context"
	"fmt"
	"os"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/cmd/apdugate/internal/systemd"
	"apdugate/cmd/apdugate/internal/update"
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

type updateStatus struct {
	JSON bool `help:"Print JSON."`
}

func (c *updateStatus) Run(ctx context.Context, p *program) error {
	state, err := update.LoadState(firmware.System)
	if err != nil {
		return err
	}
	var fromAgent *api.UpdateState
	if status, err := p.agent().Status(ctx); err == nil {
		fromAgent = status.Update
	}
	summary := update.Summarise(state, fromAgent)
	if c.JSON {
		return cli.PrintJSON(summary)
	}
	var table cli.Table
	table.Row("current", summary.Current)
	table.Row("previous", cmp.Or(summary.Previous, "none"))
	table.Row("package", summary.Package)
	table.Row("sequence", fmt.Sprint("takes releases above ", summary.Highest))
	table.Row("last update", cli.DescribeUpdate(summary.Last))
	table.Print()
	return nil
}

type updateInstall struct {
	Release string `arg:"" help:"A release.json, or its folder. The programs lie beside it."`
}

func (c *updateInstall) Run(ctx context.Context, p *program) error {
	release, folder, err := cli.ReadRelease(c.Release)
	if err != nil {
		return err
	}
	cfg, err := config.Load(p.Config)
	if err != nil {
		return cli.Usage(err)
	}
	return updateOrders(cfg).Install(ctx, release, folder)
}

type updateRollback struct{}

func (updateRollback) Run(ctx context.Context, p *program) error {
	user := cmp.Or(os.Getenv("SUDO_USER"), "root")
	return updateOrders(p.agent().ConfigOrDefaults()).RollBack(ctx, user)
}

// rollbackWithoutSealing is empty for any configuration but the service's, since no rollback meets that.
func (p *program) rollbackWithoutSealing() (version string) {
	if p.Config != config.DefaultPath {
		return ""
	}
	return update.RollbackWithoutSealing(firmware.System, packagedPath)
}

func updateOrders(cfg *config.Config) *update.Orders {
	return &update.Orders{
		Home:      firmware.System,
		Settings:  cfg.Update,
		IsRoot:    isRoot(),
		Systemctl: systemd.Systemctl,
		Progress:  os.Stdout,
	}
}

type updateWork struct{}

func (updateWork) Run(ctx context.Context, p *program) error {
	return update.Work(ctx, firmware.System, p.Config, p.agent().ConfigOrDefaults(), cli.Logger())
}

// adoptCommand is for the package's postinst, which has stopped the updater.
type adoptCommand struct{}

func (adoptCommand) Run() error {
	return firmware.System.Store().Adopt(firmware.Package{Version: cli.Version(), Date: cli.Date()})
}
