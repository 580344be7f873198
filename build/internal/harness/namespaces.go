//go:build linux

// Package harness runs the built programs and real servers for tests.
//
// Those tests live in network and mount namespaces of their own, because vpcd
// listens on every interface and pcscd's socket has a fixed path. They share
// fixed ports there, and so do not run in parallel. Their folder is one in build/.
package harness

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

const (
	// BinariesVariable names the folder of the built programs, which lasts as long as the run.
	// It also tells a process that it is inside the namespaces.
	BinariesVariable = "APDUGATE_E2E_BINARIES"
	// RealRootVariable is set where the namespaces were made by root, and not with a user namespace.
	RealRootVariable = "APDUGATE_E2E_ROOT"
)

// Main builds both programs, and runs the tests in new namespaces with those on the PATH. It does not return.
func Main(m *testing.M) {
	if os.Getenv(BinariesVariable) == "" {
		exit(buildAndEnterNamespaces())
	}
	if err := furnishNamespaces(); err != nil {
		exit(err)
	}
	os.Exit(m.Run())
}

func exit(err error) {
	if err == nil {
		os.Exit(0)
	}
	if failed, ok := errors.AsType[*exec.ExitError](err); ok {
		os.Exit(max(failed.ExitCode(), 1))
	}
	fmt.Fprintln(os.Stderr, err)
	os.Exit(1)
}

func passThrough(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	return cmd
}

func buildAndEnterNamespaces() error {
	binaries, err := os.MkdirTemp("", "apdugate-e2e-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(binaries)
	build := passThrough("go", "build", "-o", binaries, "apdugate/cmd/...")
	build.Env = append(os.Environ(), "CGO_ENABLED=0") // as a release is built
	if err := build.Run(); err != nil {
		return err
	}

	inner := passThrough("/proc/self/exe", os.Args[1:]...)
	path := binaries + ":" + os.Getenv("PATH") + ":/usr/sbin:/sbin"
	inner.Env = append(os.Environ(), BinariesVariable+"="+binaries, "PATH="+path)
	inner.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS,
		Pdeathsig:  syscall.SIGKILL,
	}
	if os.Getuid() == 0 {
		inner.Env = append(inner.Env, RealRootVariable+"=1")
	} else {
		inner.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		inner.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}
		inner.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}}
	}
	return inner.Run()
}

func furnishNamespaces() error {
	if err := syscall.Mount("", "/", "", syscall.MS_REC|syscall.MS_PRIVATE, ""); err != nil {
		return fmt.Errorf("making mounts private: %w", err)
	}
	if err := syscall.Mount("tmpfs", "/run", "tmpfs", 0, ""); err != nil {
		return fmt.Errorf("mounting /run: %w", err)
	}
	return errors.Join(os.Mkdir("/run/pcscd", 0o750), passThrough("ip", "link", "set", "lo", "up").Run())
}

// Outside runs a command of the checkout in the namespaces that we came from, where apt and Go can download.
func Outside(t *testing.T, script string) string {
	t.Helper()
	if os.Getenv(RealRootVariable) == "" && os.Getenv("CI") == "" {
		t.Skip("this test needs root; the scripts in build/ use sudo")
	}
	cmd := exec.CommandContext(t.Context(), "nsenter", "--net", "--mount", "--target", fmt.Sprint(os.Getppid()),
		"--wd="+Must(filepath.Abs("../..")), "bash", "-ec", script)
	cmd.Stderr = os.Stderr
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s\n%v\n%s", script, err, output)
	}
	return strings.TrimSpace(string(output))
}

// Release returns the folder that build/release has made of this checkout under a version.
func Release(t *testing.T, version, architectures string) string {
	t.Helper()
	folder := filepath.Join(os.Getenv(BinariesVariable), version+" "+architectures)
	const script = "[ -d %q ] || OUT=%[1]q VERSION=%s PROGRAMS=apdugate build/release %s"
	Outside(t, fmt.Sprintf(script, folder, version, architectures))
	return folder
}

// Must is for steps that fail only if the test itself is wrong.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
