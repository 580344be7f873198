package main

import (
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/sandbox"
	"apdugate/cmd/internal/clitest"
	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/devpki"
)

// A script that has a file named "agent" gets a running one, with that file's
// settings added. $CONFIG is its configuration, and $LOG its log and events.
func TestScripts(t *testing.T) {
	clitest.Run(t, startAgent, clitest.Commands{"producer": producer, "await": awaitText, "certify": certify, "unpack": unpack})
}

type stage struct {
	box     *sandbox.Sandbox
	session *client.Session
}

func startAgent(env *testscript.Env) error {
	settings, err := os.ReadFile(filepath.Join(env.WorkDir, "agent"))
	if os.IsNotExist(err) {
		return nil
	}
	log, err := os.OpenFile(filepath.Join(env.WorkDir, "agent.log"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	box, err := sandbox.Start(context.Background(), sandbox.Options{
		Settings: string(settings), Logger: slog.New(slog.NewTextHandler(log, nil)),
		OnEvent: func(event api.Event) { fmt.Fprintln(log, "published", event.Summary()) },
	})
	if err != nil {
		return err
	}
	env.Defer(func() { box.Close(); log.Close() })
	env.Vars = append(env.Vars, "CONFIG="+filepath.Join(box.Dir, "config.toml"), "LOG="+log.Name(), "SANDBOX="+box.Dir, "SUDO_USER=")
	env.Values["stage"] = &stage{box: box}
	return nil
}

// producer is "producer open" or "producer run SCRIPT", and prints the error if there is one.
func producer(ts *testscript.TestScript, negated bool, args []string) {
	s, ctx := ts.Value("stage").(*stage), context.Background()
	var err error
	if args[0] == "open" {
		c, dialErr := s.box.Dial(ctx, sandbox.Client)
		ts.Check(dialErr)
		s.session, err = c.Open(ctx, client.Target{Device: sandbox.Device, Context: api.Context{User: "u\x1b[2J"}}, s.box.Signer, client.SessionOptions{TimeSpan: 32 * time.Second})
	} else {
		script, parseErr := scenario.ParseScript(args[1], []byte(ts.ReadFile(args[1])))
		ts.Check(parseErr)
		_, err = s.session.Run(ctx, script)
	}
	if fmt.Fprintln(ts.Stderr(), err); (err != nil) != negated {
		ts.Fatalf("got %v", err)
	}
}

// awaitText FILE PATTERN waits for another process to write something.
func awaitText(ts *testscript.TestScript, _ bool, args []string) {
	for began := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		if content, _ := os.ReadFile(ts.MkAbs(args[0])); regexp.MustCompile(args[1]).Match(content) {
			return
		} else if time.Since(began) > 30*time.Second {
			ts.Fatalf("%s holds only:\n%s", args[0], content)
		}
	}
}

// certify CSR NAME FILE writes a new CA to ca.pem and, unless CSR is -, a certificate from it.
func certify(ts *testscript.TestScript, _ bool, args []string) {
	ca, err := devpki.SelfSigned(devpki.CA("ca"))
	ts.Check(err)
	if ts.Check(os.WriteFile(ts.MkAbs("ca.pem"), ca.CertPEM(), 0o600)); args[0] != "-" {
		request, err := certs.DecodeRequest([]byte(ts.ReadFile(args[0])))
		ts.Check(err)
		cert, err := ca.Certify(devpki.Client(args[1]), request.PublicKey)
		ts.Check(err)
		ts.Check(os.WriteFile(ts.MkAbs(args[2]), cert.Raw, 0o600))
	}
}

// unpack ARCHIVE prints the whole tar, with its names.
func unpack(ts *testscript.TestScript, _ bool, args []string) {
	content, err := gzip.NewReader(strings.NewReader(ts.ReadFile(args[0])))
	ts.Check(err)
	_, err = io.CopyN(ts.Stdout(), content, 1<<20)
	if !errors.Is(err, io.EOF) {
		ts.Fatalf("got %v", err)
	}
}
