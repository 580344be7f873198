package main

import (
	"context"
	"fmt"
	"os"
	"strings"

	"crypto/x509"

	"apdugate/agent/doctor"
	"apdugate/cmd/apdugate/internal/certfile"
	"apdugate/cmd/apdugate/internal/checkup"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
)

type doctorCommand struct {
	Signer string `placeholder:"FILE" help:"A signer's certificate to ask OCSP about. The default is the last one that the agent saw."`
	User   string `placeholder:"NAME" help:"For root: check with this user's rights. The default is apdugate, unless --config is given."`
	JSON   bool   `help:"Print JSON."`
}

func (*doctorCommand) Help() string {
	return `It works whether the agent runs or not, and touches no card. The exit status is 1 if a check fails.

Example:

    sudo apdugate doctor`
}

func (c *doctorCommand) Run(ctx context.Context, p *program) error {
	if checkup.IsDelegate() {
		return c.examine(ctx, p, func(finding doctor.Finding) {
			_ = cli.PrintJSONLine(finding) // a closed pipe ends the program
		})
	}
	findings := []doctor.Finding{}
	failures := 0
	err := c.examine(ctx, p, func(finding doctor.Finding) {
		findings = append(findings, finding)
		if finding.Verdict == doctor.Failed {
			failures++
		}
		if !c.JSON {
			findingTable(finding).Print()
		}
	})
	if err != nil {
		return err
	}
	if c.JSON {
		err = cli.PrintJSON(findings)
	}
	if failures > 0 {
		return fmt.Errorf("%d of %d checks failed", failures, len(findings))
	}
	return err
}

var verdictColours = map[doctor.Verdict]cli.Colour{
	doctor.Passed: cli.Green,
	doctor.Warned: cli.Yellow,
	doctor.Failed: cli.Red,
}

func findingTable(finding doctor.Finding) *cli.Table {
	verdict := string(finding.Verdict)
	if finding.Verdict == doctor.Failed {
		verdict = strings.ToUpper(verdict)
	}
	table := &cli.Table{Widths: []int{6, 15}}
	table.ColouredRow(verdictColours[finding.Verdict], verdict, finding.Check, finding.Detail)
	if finding.Fix != "" {
		table.Row("", "         fix:", finding.Fix)
	}
	return table
}

func (c *doctorCommand) examine(ctx context.Context, p *program, show func(doctor.Finding)) error {
	signer, err := c.readSigner()
	if err != nil {
		return err
	}
	checks := p.checkup()
	checks.User = c.User
	checks.Options.Signer = signer
	return checks.Run(ctx, show)
}

func (c *doctorCommand) readSigner() ([]*x509.Certificate, error) {
	if c.Signer == "" {
		return nil, nil
	}
	_, data, err := cli.ReadInput(c.Signer)
	if err != nil {
		return nil, err
	}
	list, err := certfile.DecodeChain(c.Signer, data, os.Stderr)
	if err != nil {
		return nil, cli.Usage(err)
	}
	return certs.LeafFirst(list), nil
}

func (p *program) checkup() *checkup.Checkup {
	options := doctor.Options{Path: p.Config, Built: cli.Date(), RollbackWithoutSealing: p.rollbackWithoutSealing}
	return &checkup.Checkup{
		Options:     options,
		IsRoot:      isRoot(),
		ProgramName: os.Args[0],
		Stderr:      os.Stderr,
	}
}
