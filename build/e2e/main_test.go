//go:build e2e

// Package e2e tests the built programs against real Mosquitto, pcscd and openssl.
// Only cards are simulated. Run it through build/test.
//
// The tests run in network and mount namespaces of their own, because vpcd
// listens on every interface and pcscd's socket has a fixed path. They share
// fixed ports there, and so do not run in parallel.
package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
)

// binariesVariable names the folder of the built programs, and tells a process that it is inside the namespaces.
const binariesVariable = "APDUGATE_E2E_BINARIES"

// realRootVariable is set where the namespaces were made by root, and not with a user namespace.
const realRootVariable = "APDUGATE_E2E_ROOT"

func TestMain(m *testing.M) {
	var err error
	if os.Getenv(binariesVariable) == "" {
		err = buildAndEnterNamespaces()
	} else if err = furnishNamespaces(); err == nil {
		os.Exit(m.Run())
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		os.Exit(max(exit.ExitCode(), 1))
	} else if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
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
	inner.Env = append(os.Environ(), binariesVariable+"="+binaries, "PATH="+binaries+":"+os.Getenv("PATH")+":/usr/sbin:/sbin")
	inner.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL}
	if os.Getuid() == 0 {
		inner.Env = append(inner.Env, realRootVariable+"=1")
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

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func writeFile(path, content string) {
	must(0, os.MkdirAll(filepath.Dir(path), 0o750))
	must(0, os.WriteFile(path, []byte(content), 0o600))
}
