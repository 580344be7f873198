package main

import (
	"bufio"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"apdugate/agent/sandbox"
	"apdugate/cmd/internal/clitest"
	"apdugate/firmware"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"apdugatectl": main}) }

// A script that has a file named "sandbox" gets a running gateway. If that file says "sealed", the gateway seals.
func TestScripts(t *testing.T) {
	clitest.Run(t, func(env *testscript.Env) error {
		self, _ := os.Executable() // it stands in for a release's program
		env.Vars = append(env.Vars, "SELF="+self, "ARCHITECTURE="+string(firmware.OwnArchitecture()))
		kind, err := os.ReadFile(filepath.Join(env.WorkDir, "sandbox"))
		if os.IsNotExist(err) {
			return nil
		}
		box, err := sandbox.Start(context.Background(), sandbox.Options{Sealed: strings.Contains(string(kind), "sealed")})
		if err != nil {
			return err
		}
		env.Defer(box.Close)
		env.Vars = append(env.Vars, "APDUGATE_BROKER="+box.Broker, "APDUGATE_DEVICE="+string(sandbox.Device), "APDUGATE_CLIENT="+sandbox.Client,
			"SANDBOX="+box.Dir, "APDUGATE_SIGNER_CERT="+filepath.Join(box.Dir, "signer.pem"), "APDUGATE_SIGNER_KEY="+filepath.Join(box.Dir, "signer.key"))
		return nil
	}, clitest.Commands{"alter": alter})
}

func TestWhatDemoKeepPrintsCanBePasted(t *testing.T) {
	t.Setenv("XDG_CONFIG_HOME", t.TempDir()) // not the user's own ctl.toml
	demo := exec.CommandContext(t.Context(), "apdugatectl", "demo", "--keep")
	temporary := filepath.Join(t.TempDir(), "it's $spaced")
	demo.Env = append(os.Environ(), "TMPDIR="+temporary)
	output, err := demo.StdoutPipe()
	if err != nil || os.Mkdir(temporary, 0o700) != nil || demo.Start() != nil {
		t.Fatal("the demo did not start")
	}
	var printed string
	for lines := bufio.NewScanner(output); !strings.Contains(printed, "send -\n") && lines.Scan(); {
		printed += lines.Text() + "\n"
	}
	_, paste, _ := strings.Cut(printed, "terminal:\n")
	result, err := exec.CommandContext(t.Context(), "sh", "-ec", paste).CombinedOutput()
	if err != nil || strings.Count(string(result), "9000 success") != 4 {
		t.Errorf("%s\n%v\n%s", printed, err, result)
	}
	for script, want := range map[string]string{
		"apdugatectl fleet status": "verified",
		"unset APDUGATE_GATEWAY_CA APDUGATE_CERT APDUGATE_KEY; apdugatectl cards": "eGK",
	} {
		result, err := exec.CommandContext(t.Context(), "sh", "-ec", paste+script).CombinedOutput()
		_, last, _ := strings.Cut(string(result), "success")
		if err != nil || !strings.Contains(last, want) {
			t.Errorf("%s: %v\n%s", script, err, result)
		}
	}
	if err := demo.Process.Signal(os.Interrupt); err != nil {
		t.Fatal(err)
	}
	err = demo.Wait()
	if left, _ := os.ReadDir(temporary); err != nil || len(left) > 0 {
		t.Errorf("the demo ended with %v and left %v", err, left)
	}
}
