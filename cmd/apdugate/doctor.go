package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"strconv"
	"strings"
	"syscall"

	"apdugate/agent/config"
	"apdugate/agent/doctor"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
)

// serviceUser is the one in systemd/sysusers.conf.
const serviceUser = "apdugate"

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
	if isDelegate() {
		return c.examine(ctx, p, func(finding doctor.Finding) { _ = cli.PrintJSONLine(finding) }) // a closed pipe ends the program
	}
	findings, failures := []doctor.Finding{}, 0
	err := c.examine(ctx, p, func(finding doctor.Finding) {
		if findings = append(findings, finding); !c.JSON {
			findingTable(finding).Print()
		}
		if finding.Verdict == doctor.Failed {
			failures++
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

func findingTable(finding doctor.Finding) *cli.Table {
	colours := map[doctor.Verdict]cli.Colour{doctor.Passed: cli.Green, doctor.Warned: cli.Yellow, doctor.Failed: cli.Red}
	verdict := string(finding.Verdict)
	if finding.Verdict == doctor.Failed {
		verdict = strings.ToUpper(verdict)
	}
	table := &cli.Table{Widths: []int{6, 15}}
	table.ColouredRow(colours[finding.Verdict], verdict, finding.Check, finding.Detail)
	if finding.Fix != "" {
		table.Row("", "         fix:", finding.Fix)
	}
	return table
}

// delegateVariable marks the copy of this program that root has started as another user.
const delegateVariable = "APDUGATE_DOCTOR_DELEGATE"

func isDelegate() bool { return os.Getenv(delegateVariable) != "" }

func (c *doctorCommand) examine(ctx context.Context, p *program, report func(doctor.Finding)) (err error) {
	var signer []byte
	options := doctor.Options{Path: p.Config, Built: cli.Date()}
	if c.Signer != "" {
		_, data, err := cli.ReadInput(c.Signer)
		if err != nil {
			return err
		}
		list, err := decodeChain(c.Signer, data)
		if err != nil {
			return cli.Usage(err)
		}
		options.Signer = certs.LeafFirst(list)
		signer = encodeCertificates(options.Signer)
	}
	if account, err := c.account(p); err != nil {
		return err
	} else if account != nil {
		return delegate(ctx, p, account, signer, report)
	}
	doctor.Examine(ctx, options, report)
	return ctx.Err()
}

// account returns whose rights to take, if not our own. Root passes checks that the agent would fail.
func (c *doctorCommand) account(p *program) (*user.User, error) {
	switch {
	case isDelegate():
		return nil, nil
	case c.User != "" && os.Geteuid() != 0:
		return nil, cli.Usagef("--user is for root")
	case c.User != "":
		account, err := user.Lookup(c.User)
		return account, cli.Usage(err)
	case os.Geteuid() == 0 && p.Config == config.DefaultPath:
		account, _ := user.Lookup(serviceUser) // without the package there is none
		return account, nil
	}
	return nil, nil
}

// delegate starts a process, since polkit and the kernel judge a whole one.
func delegate(ctx context.Context, p *program, account *user.User, signer []byte, report func(doctor.Finding)) error {
	identity, err := credentialOf(account)
	if err != nil {
		return err
	}
	child := exec.CommandContext(ctx, "/proc/self/exe", "doctor", "--config="+p.Config) //nolint:gosec // this very program
	if signer != nil {
		child.Args, child.Stdin = append(child.Args, "--signer=-"), bytes.NewReader(signer)
	}
	child.Args[0], child.Stderr = os.Args[0], os.Stderr
	child.Env, child.SysProcAttr = append(os.Environ(), delegateVariable+"=1"), &syscall.SysProcAttr{Credential: identity}
	output, err := child.StdoutPipe()
	if err == nil {
		err = child.Start()
	}
	if err != nil {
		return fmt.Errorf("checking as %s: %w", account.Username, err)
	}
	for findings := json.NewDecoder(output); ; {
		var finding doctor.Finding
		if findings.Decode(&finding) != nil {
			return child.Wait()
		}
		report(finding)
	}
}

func credentialOf(account *user.User) (*syscall.Credential, error) {
	groups, err := account.GroupIds()
	var numbers []uint32
	for _, id := range append([]string{account.Uid, account.Gid}, groups...) {
		number, parseErr := strconv.ParseUint(id, 10, 32)
		numbers, err = append(numbers, uint32(number)), cmp.Or(err, parseErr)
	}
	return &syscall.Credential{Uid: numbers[0], Gid: numbers[1], Groups: numbers[2:]}, err
}
