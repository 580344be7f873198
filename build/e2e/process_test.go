//go:build e2e

package e2e

import (
	"bytes"
	"context"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// patience bounds every wait for a real part.
const patience = 30 * time.Second

// process is a server that runs until its test ends.
type process struct {
	t      *testing.T
	cmd    *exec.Cmd
	exited chan struct{}

	mu     sync.Mutex
	output bytes.Buffer
	read   int // how much of output await has passed
	wrote  chan struct{}
}

func (p *process) Write(data []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	select {
	case p.wrote <- struct{}{}:
	default:
	}
	return p.output.Write(data)
}

func (p *process) log() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

func launch(t *testing.T, dir, name string, args ...string) *process {
	t.Helper()
	p := &process{t: t, cmd: exec.Command(name, args...), exited: make(chan struct{}), wrote: make(chan struct{}, 1)}
	p.cmd.Dir, p.cmd.Stdout, p.cmd.Stderr = dir, p, p
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := p.cmd.Start(); err != nil {
		t.Fatalf("%v; build/test installs what these tests need", err)
	}
	go func() {
		defer close(p.exited)
		_ = p.cmd.Wait()
	}()
	t.Cleanup(func() {
		p.stop(syscall.SIGKILL)
		if log := p.log(); t.Failed() {
			t.Logf("%s said:\n%s", name, log[max(len(log)-2500, 0):])
		}
	})
	return p
}

// stop signals the process and returns its exit status.
func (p *process) stop(signal syscall.Signal) int {
	_ = p.cmd.Process.Signal(signal)
	select {
	case <-p.exited:
	case <-time.After(patience):
		p.t.Fatalf("%s did not stop", p.cmd.Path)
	}
	return p.cmd.ProcessState.ExitCode()
}

// await returns the next line of output that contains all the parts.
func (p *process) await(parts ...string) string {
	p.t.Helper()
	deadline := time.After(patience)
	for {
	lines:
		for line := range strings.Lines(p.log()[p.read:]) {
			if !strings.HasSuffix(line, "\n") {
				break
			}
			p.read += len(line)
			for _, part := range parts {
				if !strings.Contains(line, part) {
					continue lines
				}
			}
			return strings.TrimSpace(line)
		}
		select {
		case <-p.wrote:
		case <-deadline:
			p.t.Fatalf("%s never said %q", p.cmd.Path, parts)
		}
	}
}

// try runs a shell command to its end, and returns all that it printed.
func try(t *testing.T, dir, script string) (string, error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(t.Context()), 2*patience) // clean-ups use it too
	defer cancel()
	cmd := exec.CommandContext(ctx, "bash", "-euo", "pipefail", "-c", script)
	cmd.Dir, cmd.WaitDelay = dir, time.Second
	output, err := cmd.CombinedOutput()
	return string(output), err
}

func run(t *testing.T, dir, script string) string {
	t.Helper()
	output, err := try(t, dir, script)
	if err != nil {
		t.Fatalf("%s\n%v\n%s", script, err, output)
	}
	return output
}

// eventually polls a real part that cannot tell us when it is ready.
func eventually(t *testing.T, what string, ready func() bool) {
	t.Helper()
	for start := time.Now(); !ready(); time.Sleep(20 * time.Millisecond) {
		if time.Since(start) > patience {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}
