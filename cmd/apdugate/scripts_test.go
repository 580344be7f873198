package main

import (
	"bufio"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/creack/pty"
	"github.com/rogpeppe/go-internal/testscript"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/sandbox"
	"apdugate/cmd/internal/clitest"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/devpki"
	"apdugate/scenario/text"
)

// A script that has a file named "agent" gets a running one, with that file's
// settings added. $CONFIG is its configuration, and $LOG its log and events.
// With a file named "sealed" too, it and the producer seal.
func TestScripts(t *testing.T) {
	clitest.Run(t, startAgent, clitest.Commands{"producer": producer, "await": awaitText, "certify": certify, "unpack": unpack, "type": typeInto, "insert": insert})
}

// cardData matches the start of EF.GDO and the scripts' PIN: in hex, quoted, as numbers and in base64.
const cardData = `(?i)5A ?0A ?80 ?27|Z\\n\\x80|90 10 128|WgqAJ|oKgCdg|aCoAnY|26 ?12 ?34 ?56|&\\x124V|38 18 52`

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
	_, sealedErr := os.Stat(filepath.Join(env.WorkDir, "sealed"))
	box, err := sandbox.Start(context.Background(), sandbox.Options{
		Settings: string(settings), Logger: slog.New(slog.NewTextHandler(log, nil)),
		Sealed:  sealedErr == nil,
		OnEvent: func(event api.Event) { fmt.Fprintln(log, "published", event.Summary()) },
	})
	if err != nil {
		return err
	}
	env.Defer(func() { box.Close(); log.Close() })
	env.Vars = append(env.Vars, "CONFIG="+filepath.Join(box.Dir, "config.toml"), "LOG="+log.Name(), "SANDBOX="+box.Dir, "SUDO_USER=", "CARD_DATA="+cardData)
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

// insert SW puts in a card that answers everything so.
func insert(ts *testscript.TestScript, _ bool, args []string) {
	status, err := text.Hex(args[0])
	ts.Check(err)
	ts.Value("stage").(*stage).box.Reader.Insert(sim.Func(func(context.Context, []byte) []byte { return status }))
}

// typeInto KEYS ARGS… runs apdugate on a terminal of 80 by 24, and prints the screen.
// KEYS is a file of "PROMPT => ANSWER" lines, each typed once its prompt has appeared.
func typeInto(ts *testscript.TestScript, negated bool, args []string) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	program := exec.CommandContext(ctx, "apdugate", args[1:]...)
	program.Dir = ts.MkAbs(".")
	program.Env = append(os.Environ(), "TERM=xterm", "NO_COLOR=") // whatever terminal the tests were started in
	terminal, err := pty.StartWithSize(program, &pty.Winsize{Cols: 80, Rows: 24})
	ts.Check(err)
	defer terminal.Close()
	screen := bufio.NewReader(io.TeeReader(terminal, ts.Stdout()))
	for line := range strings.Lines(ts.ReadFile(args[0])) {
		prompt, answer, _ := strings.Cut(strings.TrimSpace(line), " =>")
		for seen := ""; !strings.HasSuffix(seen, prompt); {
			next, err := screen.ReadByte()
			ts.Check(err)
			seen += string(next)
		}
		_, err = terminal.WriteString(strings.TrimSpace(answer) + "\r")
		ts.Check(err)
	}
	_, _ = io.Copy(io.Discard, screen) // it ends in an error when the program does
	if err := program.Wait(); (err != nil) != negated {
		ts.Fatalf("got %v", err)
	}
}
