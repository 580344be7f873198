//go:build e2e

package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"apdugate/build/internal/harness"
	"apdugate/build/internal/lastrelease"
	"apdugate/drivers/sim"
)

// programs holds the commands that start one version's programs.
type programs struct{ gateway, ctl string }

var today = programs{"apdugate", "apdugatectl"}

// lastRelease builds that release's programs, once in a run.
func lastRelease(t *testing.T) programs {
	t.Helper()
	source := lastrelease.Source(t)
	folder := filepath.Join(os.Getenv(binariesVariable), "last-release")
	const script = "[ -d %q ] || CGO_ENABLED=0 go build -C %q -buildvcs=false -o %[1]q/ ./cmd/..."
	outside(t, fmt.Sprintf(script, folder, source))
	return programs{filepath.Join(folder, "apdugate"), filepath.Join(folder, "apdugatectl")}
}

func releasedFile(t *testing.T, name string) string {
	t.Helper()
	return string(must(os.ReadFile(filepath.Join(lastrelease.Source(t), name))))
}

// newReleasedSite returns a site whose PKI, broker configuration and ACL are the last release's. Its broker runs.
func newReleasedSite(t *testing.T, old programs) *site {
	dir := t.TempDir()
	s := &site{harness.Site{T: t, Dir: dir}, t, dir, today.gateway}
	s.run(old.ctl + " pki init --client practice,pharmacy,operator")
	s.write("pki/acl", releasedFile(t, "build/mosquitto/acl"))
	shipped := releasedFile(t, "build/mosquitto/apdugate.conf")
	ours := strings.ReplaceAll(shipped, "/etc/mosquitto/apdugate", s.path("pki"))
	s.write("mosquitto.conf", "user root\nlog_type all\n"+ours)
	s.launch("mosquitto -c mosquitto.conf").await("mosquitto version", "running")
	return s
}

// exits runs a command, and checks its exit status and its output.
func (s *site) exits(want int, command string, says ...string) string {
	s.t.Helper()
	output, err := try(s.t, s.dir, command)
	status := 0
	if failed, ok := errors.AsType[*exec.ExitError](err); ok {
		status = failed.ExitCode()
	} else if err != nil {
		s.t.Fatal(err)
	}
	if status != want || !harness.Says(output, says...) {
		s.t.Errorf("%s\nexited with %d, want %d and %q:\n%s", command, status, want, says, output)
	}
	return output
}

func TestLastReleaseDrivesTodaysGateway(t *testing.T) {
	old := lastRelease(t)
	driveGateway(newReleasedSite(t, old), old, today)
}

func TestLastReleaseIsDrivenByTodaysTools(t *testing.T) {
	old := lastRelease(t)
	s := newSite(t)
	s.run("apdugatectl pki client operator")
	s.startBroker()
	driveGateway(s, today, old)
}

const ctlSettings = `broker = "mqtts://localhost"
ca = "pki/broker-ca.pem"
cert = "pki/practice.pem"
key = "pki/practice.key"
signer_cert = "pki/signer.pem"
signer_key = "pki/signer.key"
`

// driveGateway runs one version's gateway, and has the other version's tools do all that reaches it.
func driveGateway(s *site, tools, running programs) {
	card := sim.Record(must(sim.NewEGK()))
	startPCSCD(s.t)
	pull := insert(s.t, 0, card)
	s.launch(tools.ctl + " pki ocsp").await("answering")
	s.run(tools.ctl + " release key release")
	s.program = running.gateway
	gateway := s.startGateway("[trust]", "[maintenance]\nenabled = true\n[update]\nkeys = ['release.pub']\n[trust]")
	s.write("read.apdu", "00 B0 82 00 00\n")

	actAsProducer(s, tools, card)
	actAsTechnician(s, tools, card)

	s.exits(0, tools.ctl+" fleet status"+operatorFlags, "gw-01 online", "2 1 idle", "maintenance is on")
	s.exits(0, tools.ctl+" fleet status --json"+operatorFlags, `"online": true`, `"cardType": "eGK"`)
	rollOutAStrangersRelease(s, tools, running)

	fleet := s.launch(tools.ctl + " fleet watch" + operatorFlags)
	fleet.await("watching")
	pull()
	fleet.await("gw-01", "CARD/REMOVED")
	s.exits(1, tools.ctl+" send read.apdu"+sendFlags, "(4008)")
	if status := gateway.stop(syscall.SIGTERM); status != 0 {
		s.t.Errorf("the gateway exited with %d", status)
	}
	fleet.await("gw-01", "offline")
	s.exits(1, tools.ctl+" send read.apdu"+sendFlags, "gw-01 is offline")
}

func actAsProducer(s *site, tools programs, card *sim.Recorder) {
	s.write("ctl.toml", ctlSettings)
	s.write("select.apdu", "00 A4 04 0C 07 D2 76 00 01 44 80 00\n")
	s.write("missing.apdu", "00 A4 04 0C 02 01 02\n00 B0 82 00 00\n")
	s.run(tools.ctl + " pki signer dismissed && " + tools.ctl + " pki revoke dismissed")
	const flags = " --config ctl.toml --device gw-01"
	s.exits(0, tools.ctl+" cards"+flags, "eGK", "Virtual PCD 00 00")
	s.exits(1, tools.ctl+" cards --mandant m2"+flags, "(4021)")
	card.Take()
	for _, profile := range []string{"", " --jwt"} {
		send := tools.ctl + " send" + flags + profile
		s.exits(0, send+" select.apdu read.apdu", "< 5A 0A", "< 9000 success")
		wantCommands(s.t, card, "00A4040C07D2760001448000", "00B0820000")
		s.exits(1, send+" missing.apdu", "< 6A82", "(4284)")
		wantCommands(s.t, card, "00A4040C020102")
		s.exits(1, send+" read.apdu --card gone", "(4101)")
		wantCommands(s.t, card)
	}
	const dismissed = " --signer-cert pki/dismissed.pem --signer-key pki/dismissed.key"
	s.exits(1, tools.ctl+" send read.apdu"+dismissed+flags, "(1047)")
	wantCommands(s.t, card)
}

func actAsTechnician(s *site, tools programs, card *sim.Recorder) {
	local := tools.gateway + " --config gateway.toml"
	s.exits(0, local+" status", "gw-01", "localhost:8883", "Virtual PCD 00 00", "eGK")
	s.exits(0, local+" status --json", `"device": "gw-01"`)
	s.exits(0, local+" apdu read.apdu", "< 5A 0A", "< 9000")
	wantCommands(s.t, card, "00B0820000")
	s.exits(0, local+" selftest", "9000")
	s.exits(0, local+" reload")

	watch := s.launch(local + " watch")
	eventually(s.t, "watch to show a scenario", func() bool { // nothing tells when it has connected
		s.run(tools.ctl + " send read.apdu" + sendFlags)
		return harness.Says(watch.log(), "READ BINARY", "9000")
	})

	s.open(s.dial(), gw01)
	s.exits(0, local+" status", "locked by practice")
	s.exits(0, local+" unlock", "practice")
	watch.await("CARD/SESSION/RELEASED")
}

// rollOutAStrangersRelease takes a release to the gateway and its verdict back. To install one would take systemd.
func rollOutAStrangersRelease(s *site, tools, running programs) {
	s.run("mkdir dist && cp " + filepath.Join(os.Getenv(binariesVariable), "apdugate") + " dist/apdugate_9.0.0_amd64")
	s.run(tools.ctl + " release key stranger && " + tools.ctl + " release sign dist --key stranger.key")
	s.exits(0, running.ctl+" release verify dist --key stranger.pub", "9.0.0")
	const rollout = " fleet rollout dist --only gw-01 --url http://127.0.0.1:8890 --wave-timeout 20s"
	s.exits(1, tools.ctl+rollout+operatorFlags, "gw-01", "refused", "signed by no trusted key")
	s.exits(0, tools.ctl+" fleet cancel gw-01"+operatorFlags)
}

func TestLastReleasesFilesOpenToday(t *testing.T) {
	old := lastRelease(t)
	s := newReleasedSite(t, old)
	startPCSCD(t)
	insert(t, 0, must(sim.NewEGK()))
	s.write("read.apdu", "00 B0 82 00 00\n")
	send := func(signer string) string {
		return "apdugatectl send read.apdu" + strings.ReplaceAll(sendFlags, "pki/signer", "pki/"+signer)
	}

	s.run(old.ctl + " pki signer early && " + old.ctl + " pki revoke early")
	s.run("apdugatectl pki signer late && apdugatectl pki revoke late && apdugatectl pki signer fresh")
	s.write("gateway.toml", releasedExample(t))
	// The second round reads what today's programs have written, as after a rollback.
	for _, version := range []programs{today, old} {
		responder := s.launch(version.ctl + " pki ocsp")
		responder.await("answering")
		gateway := s.launch(version.gateway + " run --config gateway.toml")
		s.awaitCards(1)
		s.exits(0, send("signer"), "< 9000")
		s.exits(0, send("fresh"), "< 9000")
		s.exits(1, send("early"), "(1047)")
		s.exits(1, send("late"), "(1047)")
		gateway.stop(syscall.SIGTERM)
		responder.stop(syscall.SIGTERM)
	}
}

// releasedExample returns the configuration with every key from the release's manual, led to a site's own parts.
func releasedExample(t *testing.T) string {
	_, example, _ := strings.Cut(releasedFile(t, "docs/configuration.md"), "```toml\n")
	example, _, _ = strings.Cut(example, "```")
	for key, value := range map[string]string{
		"state_dir":      `"state"`,
		"control_socket": `"control.sock"`,
		"brokers":        `["mqtts://localhost:8883"]`,
		"ca":             `"pki/broker-ca.pem"`,
		"cert":           `"pki/gw-01.pem"`,
		"key":            `"pki/gw-01.key"`,
		"anchors":        `["pki/signer-ca.pem"]`,
		"ready":          `""`,
		"busy":           `""`,
		"fault":          `""`,
	} {
		line := regexp.MustCompile(`(?m)^` + key + ` = .*`)
		if len(line.FindAllString(example, -1)) != 1 {
			t.Fatalf("the example does not set %s once:\n%s", key, example)
		}
		example = line.ReplaceAllString(example, key+" = "+value)
	}
	return example
}
