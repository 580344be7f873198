//go:build linux

package harness

import (
	"bytes"
	"context"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Patience bounds every wait for a real part on this machine.
const Patience = 30 * time.Second

// Process is a server that runs until its test ends.
type Process struct {
	Cmd    *exec.Cmd
	Exited chan struct{}
	// Patience bounds each Await.
	Patience time.Duration
	t        *testing.T

	mu     sync.Mutex
	output bytes.Buffer
	read   int // how much of output Await has passed
	wrote  chan struct{}
}

// Launch starts a program in a folder. If the test fails, the end of its output is shown.
func Launch(t *testing.T, dir, name string, args ...string) *Process {
	t.Helper()
	p := &Process{
		Cmd: exec.Command(name, args...), Exited: make(chan struct{}), Patience: Patience,
		t: t, wrote: make(chan struct{}, 1),
	}
	p.Cmd.Dir, p.Cmd.Stdout, p.Cmd.Stderr = dir, p, p
	p.Cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := p.Cmd.Start(); err != nil {
		t.Fatalf("%v; the scripts in build/ install what these tests need", err)
	}
	go func() {
		defer close(p.Exited)
		_ = p.Cmd.Wait()
	}()
	t.Cleanup(func() {
		p.Stop(syscall.SIGKILL)
		if t.Failed() {
			t.Logf("%s said:\n%s", name, Tail(p.Log(), 2500))
		}
	})
	return p
}

// Tail returns the last bytes of a log.
func Tail(log string, size int) string { return log[max(len(log)-size, 0):] }

// Write takes the program's output.
func (p *Process) Write(data []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	select {
	case p.wrote <- struct{}{}:
	default:
	}
	return p.output.Write(data)
}

// Log returns all output so far.
func (p *Process) Log() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

// Stop signals the process and returns its exit status.
func (p *Process) Stop(signal syscall.Signal) int {
	_ = p.Cmd.Process.Signal(signal)
	select {
	case <-p.Exited:
	case <-time.After(Patience):
		p.t.Fatalf("%s did not stop", p.Cmd.Path)
	}
	return p.Cmd.ProcessState.ExitCode()
}

// Await returns the next line of output that contains all the parts.
func (p *Process) Await(parts ...string) string {
	p.t.Helper()
	deadline := time.After(p.Patience)
	for {
		for line := range strings.Lines(p.Log()[p.read:]) {
			if !strings.HasSuffix(line, "\n") {
				break
			}
			p.read += len(line)
			if containsAll(line, parts) {
				return strings.TrimSpace(line)
			}
		}
		select {
		case <-p.wrote:
		case <-deadline:
			p.t.Fatalf("%s never said %q", p.Cmd.Path, parts)
		}
	}
}

func containsAll(text string, parts []string) bool {
	return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(text, part) })
}

// Says reports whether output has all the parts, however its words are wrapped or aligned.
func Says(output string, parts ...string) bool {
	return containsAll(strings.Join(strings.Fields(output), " "), parts)
}

// Try runs a shell command to its end, and returns all that it printed.
func Try(t *testing.T, dir, script string) (string, error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(t.Context()), 2*Patience) // clean-ups use it too
	defer cancel()
	cmd := exec.CommandContext(ctx, "bash", "-euo", "pipefail", "-c", script)
	cmd.Dir, cmd.WaitDelay = dir, time.Second
	output, err := cmd.CombinedOutput()
	return string(output), err
}

// Run is [Try] for a command that has to succeed.
func Run(t *testing.T, dir, script string) string {
	t.Helper()
	output, err := Try(t, dir, script)
	if err != nil {
		t.Fatalf("%s\n%v\n%s", script, err, output)
	}
	return output
}

// Eventually polls a real part that cannot tell us when it is ready.
func Eventually(t *testing.T, limit time.Duration, what string, ready func() bool) {
	t.Helper()
	for start := time.Now(); !ready(); time.Sleep(20 * time.Millisecond) {
		if time.Since(start) > limit {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}
