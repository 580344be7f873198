// Package checkup runs the checks of package doctor with the right user's rights.
//
// Root passes checks that the agent would fail, and polkit and the kernel judge a whole process.
// So root starts this program again as the service's user. That copy, the delegate, prints one
// finding a line as JSON.
package checkup

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/user"
	"strconv"
	"syscall"

	"apdugate/agent/config"
	"apdugate/agent/doctor"
	"apdugate/cmd/apdugate/internal/certfile"
	"apdugate/cmd/apdugate/internal/systemd"
	"apdugate/cmd/internal/cli"
)

const delegateVariable = "APDUGATE_DOCTOR_DELEGATE"

// IsDelegate reports whether this process is the copy that root has started.
func IsDelegate() bool { return os.Getenv(delegateVariable) != "" }

// Checkup is one run of the checks.
type Checkup struct {
	Options doctor.Options
	// User, if set, is whose rights to take.
	User   string
	IsRoot bool
	// ProgramName and Stderr are for the delegate.
	ProgramName string
	Stderr      io.Writer
}

// Run reports each finding as it comes.
func (c *Checkup) Run(ctx context.Context, report func(doctor.Finding)) error {
	account, err := c.otherAccount()
	if err != nil {
		return err
	}
	if account != nil {
		return c.delegate(ctx, account, report)
	}
	doctor.Examine(ctx, c.Options, report)
	return ctx.Err()
}

// otherAccount is nil if this process has the rights to check with.
func (c *Checkup) otherAccount() (*user.User, error) {
	switch {
	case IsDelegate():
		return nil, nil
	case c.User != "" && !c.IsRoot:
		return nil, cli.Usagef("--user is for root")
	case c.User != "":
		account, err := user.Lookup(c.User)
		return account, cli.Usage(err)
	case c.IsRoot && c.Options.Path == config.DefaultPath:
		account, _ := user.Lookup(systemd.ServiceUser) // without the package there is none
		return account, nil
	}
	return nil, nil
}

func (c *Checkup) delegate(ctx context.Context, account *user.User, report func(doctor.Finding)) error {
	credential, err := credentialOf(account)
	if err != nil {
		return err
	}
	child := c.delegateCommand(ctx, credential)
	output, err := child.StdoutPipe()
	if err == nil {
		err = child.Start()
	}
	if err != nil {
		return fmt.Errorf("checking as %s: %w", account.Username, err)
	}
	readFindings(output, report)
	return child.Wait()
}

func (c *Checkup) delegateCommand(ctx context.Context, credential *syscall.Credential) *exec.Cmd {
	args := []string{"doctor", "--config=" + c.Options.Path}
	child := exec.CommandContext(ctx, "/proc/self/exe", args...) //nolint:gosec // this very program
	child.Args[0] = c.ProgramName
	child.Stderr = c.Stderr
	child.Env = append(os.Environ(), delegateVariable+"=1")
	child.SysProcAttr = &syscall.SysProcAttr{Credential: credential}
	if len(c.Options.Signer) > 0 { // the other user may be unable to read its file
		child.Args = append(child.Args, "--signer=-")
		child.Stdin = bytes.NewReader(certfile.Encode(c.Options.Signer))
	}
	return child
}

func readFindings(output io.Reader, report func(doctor.Finding)) {
	decoder := json.NewDecoder(output)
	for {
		var finding doctor.Finding
		if err := decoder.Decode(&finding); err != nil {
			return
		}
		report(finding)
	}
}

func credentialOf(account *user.User) (*syscall.Credential, error) {
	groups, err := account.GroupIds()
	if err != nil {
		return nil, err
	}
	var numbers []uint32
	for _, id := range append([]string{account.Uid, account.Gid}, groups...) {
		number, err := strconv.ParseUint(id, 10, 32)
		if err != nil {
			return nil, err
		}
		numbers = append(numbers, uint32(number))
	}
	return &syscall.Credential{Uid: numbers[0], Gid: numbers[1], Groups: numbers[2:]}, nil
}
