//go:build e2e

package e2e

import (
	"os/exec"
	"syscall"
	"testing"

	"apdugate/build/internal/harness"
)

// process is a [harness.Process] to which the tests here can add methods.
type process struct {
	*harness.Process
	t      *testing.T
	cmd    *exec.Cmd
	exited chan struct{}
}

func newProcess(t *testing.T, p *harness.Process) *process { return &process{p, t, p.Cmd, p.Exited} }

func launch(t *testing.T, dir, name string, args ...string) *process {
	t.Helper()
	return newProcess(t, harness.Launch(t, dir, name, args...))
}

func (p *process) log() string { return p.Log() }

func (p *process) stop(signal syscall.Signal) int { return p.Stop(signal) }

func (p *process) await(parts ...string) string {
	p.t.Helper()
	return p.Await(parts...)
}
