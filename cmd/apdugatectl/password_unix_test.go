//go:build unix

package main

import (
	"bufio"
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/creack/pty"
	"software.sslmate.com/src/go-pkcs12"

	"apdugate/scenario/devpki"
)

// protectedFiles makes a folder with signer.p12 and release.p12, and returns a maker of commands that run there.
func protectedFiles(t *testing.T) func(args string) *exec.Cmd {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	id, err := devpki.SelfSigned(devpki.CA("signer"))
	check(err)
	signer, err := pkcs12.Modern2023.Encode(id.Key, id.Cert, nil, "s3cret")
	check(err)
	_, releaseKey, err := ed25519.GenerateKey(rand.Reader)
	check(err)
	release, err := pkcs12.Modern2023.Encode(releaseKey, &x509.Certificate{Raw: id.Cert.Raw}, nil, "s3cret")
	check(err)
	folder := t.TempDir()
	for name, content := range map[string][]byte{
		"signer.p12": signer, "release.p12": release, "signer.pem": id.CertPEM(), "right": []byte("s3cret\n"), "wrong": []byte("no\n"),
		"ctl.toml": []byte("signer_cert = 'signer.p12'\nsigner_key_password_file = 'right'\n"),
	} {
		check(os.WriteFile(filepath.Join(folder, name), content, 0o600))
	}
	return func(args string) *exec.Cmd {
		command := exec.CommandContext(t.Context(), "apdugatectl", strings.Fields(args)...)
		command.Dir, command.Env = folder, append(os.Environ(), "XDG_CONFIG_HOME="+folder, "GORACE=atexit_sleep_ms=0")
		command.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // away from the developer's terminal
		return command
	}
}

func TestPasswordsFromFiles(t *testing.T) {
	command := protectedFiles(t)
	const sign = "sign --format pem --signer-cert signer.p12"
	for args, says := range map[string]string{ //nolint:gosec // the files are made for this test
		sign + " --signer-key-password-file right":  "BEGIN CMS",
		"sign --format pem --config ctl.toml":       "BEGIN CMS",
		sign + " --signer-key-password-file wrong":  "signer.p12: the password is wrong",
		sign + " --signer-key-password-file s3cret": "the password file: no such file",
		sign:                            "no terminal to ask at\nhint: put it into a file, and name that with --signer-key-password-file",
		"sign --signer-cert signer.pem": "no private key, but \"CERTIFICATE\"\nhint: give the key with --signer-key",
		"release sign . --key release.p12 --key-password-file wrong --key-password-file right": "holds no file named like",
		"release sign . --key release.p12 --key-password-file wrong":                           "the password is wrong",
	} {
		output, _ := command(args).CombinedOutput()
		if !strings.Contains(string(output), says) || strings.Contains(string(output), "s3cret") {
			t.Errorf("%s:\n%s", args, output)
		}
	}
}

func TestThePromptWorksBesideAPipe(t *testing.T) {
	newCommand := protectedFiles(t)
	for says, typed := range map[string][]string{
		"BEGIN CMS":             {"no\r", "s3cret\r"},
		"the password is wrong": {"no\r", "no\r", "no\r"},
		"no password was given": {"s3c\x03"},
	} {
		screen, terminal, err := pty.Open()
		if err != nil {
			t.Fatal(err)
		}
		var output bytes.Buffer
		command := newCommand("sign - --counter 1 --session 0b7ac1a4-77a6-4dbc-8f0a-2f0e7c1d9a55 --format pem --signer-cert signer.p12")
		command.Stdin, command.Stdout, command.Stderr = strings.NewReader("00 B0 82 00 00\n"), &output, &output
		command.ExtraFiles, command.SysProcAttr.Setctty, command.SysProcAttr.Ctty = []*os.File{terminal}, true, 3
		if err := command.Start(); err != nil {
			t.Fatal(err)
		}
		terminal.Close()
		var shown strings.Builder
		prompts := bufio.NewReader(io.TeeReader(screen, &shown))
		for _, answer := range typed {
			_, _ = prompts.ReadString(':') // if the program has ended, its output says why
			_, _ = screen.WriteString(answer)
		}
		_, _ = io.Copy(io.Discard, prompts) // it ends with the program
		_ = command.Wait()
		screen.Close()
		if !strings.Contains(output.String(), says) || !strings.Contains(shown.String(), "Password for signer.p12") ||
			strings.Contains(shown.String(), "s3c") {
			t.Errorf("typed %q, saw %q, and got:\n%s", typed, shown.String(), output.String())
		}
	}
}
