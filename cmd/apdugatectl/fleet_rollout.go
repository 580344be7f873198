package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"apdugate/agent/api"
	"apdugate/cmd/apdugatectl/internal/fleet"
	"apdugate/cmd/internal/cli"
	"apdugate/firmware"
	"apdugate/scenario/text"
)

type fleetRollout struct {
	Release     string               `arg:"" help:"A release.json, or its folder."`
	URL         string               `required:"" help:"Where gateways find the release's folder."`
	Only        nameList[api.Device] `placeholder:"NAME" help:"The gateways. The default is all."`
	Selection   selectionFlags       `embed:""`
	Canary      nameList[api.Device] `placeholder:"NAME" help:"The gateways that go first. The default is the first one online."`
	Wave        int                  `default:"10" help:"How many gateways update at once."`
	MaxFailures int                  `default:"0" help:"How many may fail before it halts. A canary never may."`
	WaveTimeout time.Duration        `default:"30m" help:"How long a wave may take."`
	RetryFor    time.Duration        `default:"2m" help:"How long a gateway may try again after a failed download."`
	JSON        bool                 `help:"Print the result as JSON."`
	Broker      brokerFlags          `embed:"" group:"Broker"`
}

func (*fleetRollout) Help() string {
	return "Run it again to go on after a halt or an interrupt. It halts if someone else cancels or replaces the " +
		"release of one of its gateways. Gateways that are offline are told last, and update when they are " +
		`back. With an inventory, only its gateways are told or believed.

Example:

    apdugatectl fleet rollout dist --url https://files.example/1.2.0`
}

func (c *fleetRollout) check() error {
	for _, device := range slices.Concat(c.Only, c.Canary) {
		if err := api.CheckName(string(device)); err != nil {
			return err
		}
	}
	if c.Wave < 1 || c.MaxFailures < 0 || c.WaveTimeout <= 0 {
		return errors.New("--wave and --wave-timeout must be above zero, and --max-failures not below")
	}
	return firmware.CheckURL(c.URL)
}

func (c *fleetRollout) choose() (fleet.Selection, error) {
	chosen, err := c.Selection.choose(c.Only)
	if err != nil {
		return chosen, err
	}
	return chosen, cli.Usage(chosen.CheckListed(slices.Concat(c.Only, c.Canary)...))
}

func (c *fleetRollout) Run(ctx context.Context) error {
	release, _, err := cli.ReadRelease(c.Release)
	if err != nil {
		return err
	}
	manifest, err := release.Unverified() // each gateway checks it against its own keys
	if err != nil {
		return err
	}
	if err := c.check(); err != nil {
		return cli.Usage(err)
	}
	chosen, err := c.choose()
	if err != nil {
		return err
	}
	scope := chosen.Scope()
	scope.Named = append(slices.Clone(scope.Named), c.Canary...)
	connection, view, err := viewFleet(ctx, &c.Broker, scope)
	if err != nil {
		return err
	}
	defer connection.Close()
	rollout := fleet.Rollout{
		View: view, Sequence: manifest.Sequence, Devices: chosen.Gateways(view), Canaries: c.Canary,
		WaveSize: c.Wave, MaxFailures: c.MaxFailures, WaveTimeout: c.WaveTimeout, RetryFor: c.RetryFor,
		Desire: func(ctx context.Context, device api.Device, wanted bool) error {
			if !wanted {
				return connection.Desire(ctx, device, nil)
			}
			return connection.Desire(ctx, device, &api.Desired{URL: c.URL, Release: release})
		},
		OnWave: func(name string, devices []api.Device) { c.tell(name + ": " + join(devices)) },
		OnProgress: func(device api.Device, state api.UpdateState) {
			c.tell(fmt.Sprintf("  %s: %s", device, cli.DescribeUpdate(state)))
		},
	}
	wishes, err := connection.WatchWishes(ctx, slices.Concat(rollout.Devices, rollout.Canaries), rollout.HearWish)
	if err != nil {
		return err
	}
	rollout.CatchUp = wishes.CatchUp
	result, err := rollout.Run(ctx)
	switch {
	case errors.Is(err, fleet.ErrOverruled):
		err = cli.Hint(err, `other gateways that were told go on, unless they are cancelled too; see "fleet status"`)
	case errors.Is(err, fleet.ErrHalted):
		err = cli.Hint(err, "mend the cause and run it again;"+
			" --max-failures and --canary get past a gateway that is at fault itself")
	case ctx.Err() != nil:
		err = cli.Hint(errors.New("interrupted; the gateways that were told go on"), "run it again to resume")
	case err == nil && len(result.Failed) > 0:
		err = fmt.Errorf("%d failed", len(result.Failed))
	}
	if c.JSON {
		printErr := cli.PrintJSON(result)
		return cmp.Or(printErr, err)
	}
	printResult(result)
	return err
}

func (c *fleetRollout) tell(line string) {
	line = text.Printable(line)
	if c.JSON {
		fmt.Fprintln(os.Stderr, line)
	} else {
		fmt.Println(time.Now().Format(time.TimeOnly), cli.Wrap(line, len(time.TimeOnly)+1))
	}
}

func printResult(result fleet.Result) {
	var table cli.Table
	table.Row("installed", fmt.Sprint(len(result.Installed)))
	row := func(label string, devices []api.Device) {
		if len(devices) > 0 {
			table.Row(label, fmt.Sprintf("%d: %s", len(devices), join(devices)))
		}
	}
	row("failed", result.Failed)
	row("when online", result.Later)
	row("untouched", result.Untouched)
	table.Print()
}

func join(devices []api.Device) string { return strings.Trim(fmt.Sprint(devices), "[]") }
