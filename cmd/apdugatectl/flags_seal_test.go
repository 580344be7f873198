package main

import (
	"bytes"
	"context"
	"encoding/base64"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/alecthomas/kong"
	"github.com/rogpeppe/go-internal/testscript"

	"apdugate/agent/control"
	"apdugate/agent/sandbox"
	"apdugate/drivers/sim"
	"apdugate/scenario/apdu"
)

// alter is the scripts' "alter RECEIPT OLD NEW". It changes a text inside the signed parts. With "!" none may hold it.
func alter(ts *testscript.TestScript, negated bool, args []string) {
	before := ts.ReadFile(args[0])
	after := regexp.MustCompile(`\.[\w-]+\.`).ReplaceAllStringFunc(before, func(part string) string {
		payload, err := base64.RawURLEncoding.DecodeString(strings.Trim(part, "."))
		ts.Check(err)
		payload = bytes.ReplaceAll(payload, []byte(args[1]), []byte(args[2]))
		return "." + base64.RawURLEncoding.EncodeToString(payload) + "."
	})
	if negated != (after == before) {
		ts.Fatalf("the receipt holds %s: %t", args[1], after != before)
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(after), 0o600))
}

func startSealed(t *testing.T, card sim.Card) *sandbox.Sandbox {
	t.Helper()
	box, err := sandbox.Start(t.Context(), sandbox.Options{Sealed: true, Card: card})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(box.Close)
	if err := os.WriteFile(filepath.Join(box.Dir, "random.apdu"), []byte("0084000008"), 0o600); err != nil {
		t.Fatal(err)
	}
	return box
}

// sealedCommand runs in the sandbox's folder, with all that sealing needs in its variables.
func sealedCommand(t *testing.T, box *sandbox.Sandbox, line string) *exec.Cmd {
	command := exec.CommandContext(t.Context(), "apdugatectl", strings.Fields(line)...)
	command.Dir = box.Dir
	command.Env = append(os.Environ(), "XDG_CONFIG_HOME="+box.Dir, "GORACE=atexit_sleep_ms=0",
		"APDUGATE_BROKER="+box.Broker, "APDUGATE_DEVICE=demo", "APDUGATE_CLIENT=practice", "APDUGATE_GATEWAY_CA=ca.pem",
		"APDUGATE_CERT=practice.pem", "APDUGATE_KEY=practice.key",
		"APDUGATE_SIGNER_CERT=signer.pem", "APDUGATE_SIGNER_KEY=signer.key",
		"APDUGATE_DOOR_KEY=k3y-k3y!", "APDUGATE_DOOR_ADMIN=adm1n-k3")
	return command
}

// The commands come from the grammar, so that a new one cannot be missed.
func TestEveryCommandAtAGatewaySeals(t *testing.T) {
	arguments := map[string]string{
		"send": "random.apdu", "door grant": "alice001 mon", "door revoke": "alice001", "door check": "alice001",
		"carshare topup": "1", "carshare drive": "1",
	}
	box := startSealed(t, nil)
	if output, err := sealedCommand(t, box, "carshare init").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	var tried []string
	for _, node := range kong.Must(&program{}).Model.Leaves(false) {
		var flags []string
		for _, flag := range slices.Concat(node.AllFlags(false)...) {
			flags = append(flags, flag.Name)
		}
		name := aliases.ReplaceAllString(node.Path(), "")
		if !slices.Contains(flags, "broker") {
			continue
		}
		if !slices.Contains(flags, "gateway-ca") || !slices.Contains(flags, "gateway-distrust") {
			t.Errorf("%s lacks the flags of sealing", name)
		}
		if !slices.Contains(flags, "device") { // it sends no request
			continue
		}
		tried = append(tried, name)
		tap, err := box.Tap(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		output, _ := sealedCommand(t, box, name+" "+arguments[name]).CombinedOutput() // most want another card
		messages, err := tap.Stop(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		requests := slices.DeleteFunc(messages, func(m sandbox.Message) bool { return !strings.Contains(m.Topic, "/request/") })
		isPlain := func(m sandbox.Message) bool { return !jwe.Match(m.Payload) }
		if len(requests) == 0 || slices.ContainsFunc(requests, isPlain) {
			t.Errorf("%s sent %d requests, which should be sealed ones:\n%s", name, len(requests), output)
		}
	}
	if len(tried) < 12 {
		t.Errorf("only these were tried: %q", tried)
	}
}

var (
	aliases = regexp.MustCompile(` \(.*?\)`)
	jwe     = regexp.MustCompile(`^[\w-]+\.(\.[\w-]+){3}$`)
)

// stallingCard stops at a command that starts with 80 84, until it is released.
type stallingCard struct {
	sim.Card
	reached, released chan struct{}
}

func (c stallingCard) Process(ctx context.Context, command []byte) []byte {
	if !bytes.HasPrefix(command, []byte{0x80, 0x84}) {
		return c.Card.Process(ctx, command)
	}
	close(c.reached)
	<-c.released
	return apdu.NewResponse(nil, 0x9000)
}

func TestAReceiptOutlastsItsRun(t *testing.T) {
	for _, signal := range []os.Signal{os.Interrupt, os.Kill} {
		t.Run(signal.String(), func(t *testing.T) {
			egk, err := sim.NewEGK()
			if err != nil {
				t.Fatal(err)
			}
			card := stallingCard{Card: egk, reached: make(chan struct{}), released: make(chan struct{})}
			box := startSealed(t, card)
			send := sealedCommand(t, box, "send random.apdu - --receipt r.json")
			send.Stdin = strings.NewReader("8084000008")
			if err := send.Start(); err != nil {
				t.Fatal(err)
			}
			ended := make(chan error, 1)
			go func() { ended <- send.Wait() }()
			select {
			case <-card.reached:
			case err := <-ended:
				t.Fatalf("it ended early: %v", err)
			}
			if err := send.Process.Signal(signal); err != nil {
				t.Error(err)
			}
			close(card.released)
			t.Log("send ended with", <-ended)
			output, err := sealedCommand(t, box, "inspect r.json").CombinedOutput()
			if err != nil || !strings.Contains(string(output), "> 00 84 00 00 08") {
				t.Errorf("%v\n%s", err, output)
			}
		})
	}
}

func TestAPlainRefusalLeavesCommandsInDoubt(t *testing.T) {
	t.Parallel() // it mostly waits
	egk, err := sim.NewEGK()
	if err != nil {
		t.Fatal(err)
	}
	card := stallingCard{Card: egk, reached: make(chan struct{}), released: make(chan struct{})}
	box := startSealed(t, card)
	go func() { // between the two scripts, the gateway ceases to trust the client
		<-card.reached
		defer close(card.released)
		if err := distrustPractice(t.Context(), box.Dir); err != nil {
			t.Error(err)
		}
	}()
	send := sealedCommand(t, box, "send - random.apdu --json --receipt r.json")
	send.Stdin = strings.NewReader("8084000008")
	output, _ := send.CombinedOutput()
	want := regexp.MustCompile(`(?s)"code": 9004.*"inDoubt": true.*hint: a plain refusal proves nothing`)
	if send.ProcessState.ExitCode() != 1 || !want.Match(output) {
		t.Errorf("%v\n%s", send.ProcessState, output)
	}
	output, err = sealedCommand(t, box, "inspect r.json").CombinedOutput()
	if err != nil || !strings.Contains(string(output), "1 of 1") {
		t.Errorf("%v\n%s", err, output)
	}
}

func distrustPractice(ctx context.Context, dir string) error {
	path := filepath.Join(dir, "config.toml")
	settings, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	settings = bytes.Replace(settings, []byte("[trust]"), []byte("[trust]\ndistrust = ['practice.pem']"), 1)
	if err := os.WriteFile(path, settings, 0o600); err != nil {
		return err
	}
	agent, err := control.Dial(ctx, filepath.Join(dir, "control.sock"))
	if err != nil {
		return err
	}
	defer agent.Close()
	_, err = agent.Do(ctx, control.Request{Op: control.Reload})
	return err
}
