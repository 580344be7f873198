package main

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	mqtt "github.com/eclipse/paho.mqtt.golang"

	"apdugate/agent/sandbox"
	"apdugate/firmware"
)

func TestCancelHaltsARolloutAndKnowsItsRelease(t *testing.T) {
	t.Setenv("XDG_CONFIG_HOME", t.TempDir()) // not the user's own ctl.toml
	box, err := sandbox.Start(t.Context(), sandbox.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer box.Close()
	t.Setenv("APDUGATE_BROKER", box.Broker)
	t.Setenv("APDUGATE_CLIENT", "operator")
	folder := t.TempDir()
	ctl := func(line string) *exec.Cmd {
		command := exec.CommandContext(t.Context(), "apdugatectl", strings.Fields(line)...)
		command.Dir = folder
		return command
	}
	self, _ := os.Executable() // it stands in for a release's program
	program := filepath.Join(folder, "apdugate_1.0.0_"+string(firmware.OwnArchitecture()))
	if os.Symlink(self, program) != nil || ctl("release key release").Run() != nil {
		t.Fatal("the release was not made")
	}
	if output, err := ctl("release sign . --sequence 7 --key release.key").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}

	// The sandbox's gateway knows no updates, so this speaks for it, in a state that keeps the rollout waiting.
	// Like a gateway, it is subscribed before it is told: NATS can miss a retained message that crosses a subscription.
	gateway := mqtt.NewClient(mqtt.NewClientOptions().AddBroker(box.Broker).SetClientID("stand-in"))
	gateway.Connect().Wait()
	defer gateway.Disconnect(0)
	subscribed := gateway.Subscribe(sandbox.Device.UpdateDesired(), 0, func(mqtt.Client, mqtt.Message) {
		gateway.Publish(sandbox.Device.UpdateState(), 0, true, `{"state": "trial", "sequence": 7}`)
	})
	subscribed.Wait()
	if err := subscribed.Error(); err != nil {
		t.Fatal(err)
	}

	rollout := ctl("fleet rollout . --url http://files --wave-timeout 30s --json")
	stderr, err := rollout.StderrPipe()
	if err != nil || rollout.Start() != nil {
		t.Fatal("the rollout did not start")
	}
	told := bufio.NewReader(stderr)
	if line, _ := told.ReadString('\n'); line != "canary: demo\n" {
		t.Fatalf("it began with %q", line)
	}
	if line, _ := told.ReadString('\n'); !strings.Contains(line, "demo: trial") {
		t.Fatalf("it went on with %q", line)
	}
	gateway.Unsubscribe(sandbox.Device.UpdateDesired()).Wait()

	output, err := ctl("fleet cancel").CombinedOutput()
	if err == nil || !strings.Contains(string(output), "demo is past cancelling: trial") {
		t.Errorf("cancel ended with %v and:\n%s", err, output)
	}
	rest, _ := io.ReadAll(told)
	if rollout.Wait() == nil || !strings.Contains(string(rest), "someone else has cancelled the update of demo") {
		t.Errorf("the rollout ended with:\n%s", rest)
	}

	release, _ := os.ReadFile(filepath.Join(folder, "release.json"))
	gateway.Publish(sandbox.Device.UpdateDesired(), 1, true, `{"release": `+string(release)+`}`).Wait()
	gateway.Publish(sandbox.Device.UpdateState(), 1, true, `{"state": "installed", "sequence": 7}`).Wait()
	output, err = ctl("fleet cancel").CombinedOutput()
	if err != nil || !strings.Contains(string(output), "it was through with this one: installed") {
		t.Errorf("cancel ended with %v and:\n%s", err, output)
	}
}
