package main

import (
	"cmp"
	"context"
	"time"

	"apdugate/agent/doctor"
	"apdugate/cmd/apdugate/internal/report"
	"apdugate/cmd/apdugate/internal/update"
	"apdugate/cmd/internal/cli"
	"apdugate/firmware"
)

type reportCommand struct {
	Out  string `short:"o" placeholder:"FILE" help:"Where to write the .tar.gz. The default is a new name in this folder."`
	JSON bool   `help:"Print JSON."`
}

func (*reportCommand) Help() string {
	return `It holds doctor's findings, the status, the settings, facts about the machine and the gateway's own ` +
		`log. No file is copied, and pcscd's log is left out, since it can hold card data.

Example:

    sudo apdugate report`
}

func (c *reportCommand) Run(ctx context.Context, p *program) error {
	sources := report.Sources{
		ConfigFile:  p.Config,
		Config:      p.agent().ConfigOrDefaults(),
		Findings:    p.findingsAsText,
		Run:         report.RunProgram,
		Status:      p.agent().Status,
		UpdateState: func() (firmware.State, error) { return update.LoadState(firmware.System) },
	}
	archive, err := report.Collect(ctx, sources, time.Now())
	if err != nil {
		return err
	}
	path := cmp.Or(c.Out, archive.Name+".tar.gz")
	if err := archive.Save(path); err != nil {
		return err
	}
	if c.JSON {
		return cli.PrintJSON(struct {
			Path  string   `json:"path"`
			Files []string `json:"files"`
		}{path, archive.Files})
	}
	cli.Printf("wrote %s\n", path)
	return nil
}

func (p *program) findingsAsText(ctx context.Context) ([]byte, error) {
	var lines []byte
	err := p.checkup().Run(ctx, func(finding doctor.Finding) {
		lines = append(lines, findingTable(finding).String()...)
	})
	return lines, err
}
