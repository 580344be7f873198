//go:build e2e

package e2e

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/control"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/devpki"
	"apdugate/scenario/sign"
)

// procField returns a number from a process's file in /proc, such as VmRSS from status.
func (p *process) procField(file, name string) int {
	_, rest, _ := strings.Cut("\n"+string(must(os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.cmd.Process.Pid, file)))), "\n"+name+":")
	return must(strconv.Atoi(strings.Fields(rest)[0]))
}

func (s *site) awaitSpooled(topic api.EventTopic) (spool []byte) {
	eventually(s.t, "the spool", func() bool {
		spool, _ = os.ReadFile(s.path("state/events-1.spool"))
		return bytes.Contains(spool, []byte(topic))
	})
	return spool
}

func (s *site) awaitEmptySpool() {
	eventually(s.t, "the spool's removal", func() bool { return len(must(os.ReadDir(s.path("state")))) == 0 })
}

// The gateway may be back before a subscriber is, so the broker has to keep events for it.
func TestPersistentSubscriberMissesNoEvent(t *testing.T) {
	s := newSite(t)
	startPCSCD(t)
	persistent := []string{"log_type all", "log_type all\npersistence true"}
	broker, pull := s.startBroker(persistent...), insert(t, 0, must(sim.NewEGK()))
	s.startGateway()
	subscribe := "mosquitto_sub -c -i audit -t apdugate/+/event/#" + asUser("practice")
	s.run(subscribe + " -E")
	broker.stop(syscall.SIGTERM)
	pull()
	s.awaitSpooled(api.CardRemoved)
	s.startBroker(persistent...)
	s.awaitEmptySpool()
	s.launch("stdbuf -oL " + subscribe).await(string(api.CardRemoved))
}

func TestEventsOutlastAnOutageAndAKill(t *testing.T) {
	s := newSite(t)
	startPCSCD(t)
	s.startBroker()
	s.startResponder()
	link, pull := s.startProxy(), insert(t, 0, must(sim.NewEGK()))
	gateway := s.startGateway("mqtts://localhost:8883", link.address)
	practice := s.dial()
	atStart := gateway.procField("io", "write_bytes") // the access times of the files that it has read
	for range 50 {
		must(s.open(practice, gw01).Finish(t.Context(), readGDO))
	}
	// The folder is made by the first write, and is the only one that the unit lets it write to.
	if _, err := os.Stat(s.path("state")); err == nil || gateway.procField("io", "write_bytes") > atStart {
		t.Errorf("a healthy gateway has written %d bytes", gateway.procField("io", "write_bytes")-atStart)
	}

	events := s.subscribe("practice", "apdugate/gw-01/event/#")
	must(practice.Open(t.Context(), gw01, s.signer(), client.SessionOptions{TimeSpan: time.Second}))
	link.cut(true)
	gateway.await(string(api.ScenarioTimeout))
	pull()
	s.awaitSpooled(api.CardRemoved)
	gateway.stop(syscall.SIGKILL)
	s.run(`printf '12345678 {"topic":"CARD/INS' >>state/events-1.spool`) // the power went in a write

	link.cut(false)
	s.launch("apdugate run --config gateway.toml")
	var got []string
	for last := (api.Event{}); last.Topic != api.EventsDropped; got = append(got, last.Summary()) {
		last = nextMessage[api.Event](events)
	}
	want := "CARD/SecureSendAPDU/TIMEOUT eGK, CARD/REMOVED eGK Virtual PCD 00 00, CT/CONNECTED Virtual PCD 00 00, CT/CONNECTED Virtual PCD 00 01, BOOTUP/BOOTUP_COMPLETE .*, EVENTS/DROPPED 1$"
	if !regexp.MustCompile(want).MatchString(strings.Join(got, ", ")) {
		t.Errorf("got %q", got)
	}
	s.awaitEmptySpool()
}

// Go reads the clock past the C library. qemu does not, so libfaketime can move the wall clock under it alone.
func TestClockJumpsMoveNoTimer(t *testing.T) {
	s := newSite(t)
	s.write("clock", "+0")
	qemu := map[string]string{"amd64": "qemu-x86_64", "arm64": "qemu-aarch64"}[runtime.GOARCH]
	s.program = fmt.Sprintf("env LD_PRELOAD=%s FAKETIME_TIMESTAMP_FILE=clock FAKETIME_NO_CACHE=1 DONT_FAKE_MONOTONIC=1 %s -U LD_PRELOAD %s",
		must(filepath.Glob("/usr/lib/*/faketime/libfaketimeMT.so.1"))[0], qemu, must(exec.LookPath("apdugate")))
	startPCSCD(t)
	s.startBroker()
	card := sim.Record(must(sim.NewEGK()))
	insert(t, 0, card)
	gateway := s.startGateway("[trust]", "[trust]\nocsp = 'off'")
	jump := func(seconds string) { s.run("echo " + seconds + " >next; mv next clock") }
	practice, events := s.dial(), s.subscribe("practice", "apdugate/gw-01/event/CARD/SecureSendAPDU/#")
	session := s.open(practice, gw01)
	content := scenario.Scenario{SessionID: []byte(session.ID()), Counter: 1, TimeSpan: 3 * time.Second, Elements: readGDO}
	request := api.Request{ID: "once", Op: api.SecureSendAPDU, SignedScenario: base64.StdEncoding.EncodeToString(must(s.signer().CMS(must(content.MarshalBinary()))))}
	card.Take()

	jump("+86400") // past the session's timer
	must(practice.Do(t.Context(), gw01.Device, request))
	jump("+172800") // past the memory of requests
	must(practice.Do(t.Context(), gw01.Device, request))
	wantCommands(t, card, "00B0820000")
	jump("-1800") // a timer on the wall clock would now wait for days
	if behind := time.Since(nextMessage[api.Event](events).Time); behind < 29*time.Minute {
		t.Errorf("the gateway's clock is %v behind, so it has not jumped", behind)
	}

	_, _ = practice.Cards(t.Context(), client.Target{Device: gw01.Device, Context: api.Context{Mandant: "other"}})
	gateway.await("4021")
	jump("+0")
	var status control.Status
	must(0, json.Unmarshal([]byte(s.run("apdugate status --json --config gateway.toml")), &status))
	if age := time.Since(status.Errors[len(status.Errors)-1].Time); age > 10*time.Minute {
		t.Errorf("with the clock set right, the last error is %v old", age)
	}
}

func TestDoctorTellsAChangedFileByMoreThanTheClock(t *testing.T) {
	s := newSite(t)
	s.configure()
	s.run("touch -d '+251 days' gateway.toml") // written while the clock was wrong
	s.launch("apdugate run --config gateway.toml").await("no connection")
	doctor := func() string {
		output, _ := try(t, s.dir, "apdugate doctor --config gateway.toml")
		return strings.Join(strings.Fields(output), " ")
	}
	if said := doctor(); strings.Contains(said, "has changed") || !strings.Contains(said, "not connected") {
		t.Errorf("nothing has changed, and it says: %s", said)
	}
	s.run("touch -d '-251 days' pki/signer-ca.pem") // as cp -p leaves it
	if said := doctor(); !strings.Contains(said, "signer-ca.pem has changed") {
		t.Errorf("it says: %s", said)
	}
}

// capMemory puts a process into a control group of its own, below ours, where the machine lets us.
func capMemory(p *process, limit int) {
	for line := range strings.Lines(string(must(os.ReadFile("/proc/self/cgroup")))) {
		for marker, names := range map[string][2]string{":memory:": {"/sys/fs/cgroup/memory", "memory.limit_in_bytes"}, "0::": {"/sys/fs/cgroup", "memory.max"}} {
			_, ours, found := strings.Cut(strings.TrimSpace(line), marker)
			group := filepath.Join(names[0], ours, fmt.Sprint("apdugate-", p.cmd.Process.Pid))
			if !found || os.Mkdir(group, 0o700) != nil {
				continue
			}
			p.t.Cleanup(func() { p.stop(syscall.SIGKILL); os.Remove(group) })
			if _, err := try(p.t, group, fmt.Sprintf("[ -e %s ]; echo %d >%[1]s; echo %[3]d >cgroup.procs", names[1], limit, p.cmd.Process.Pid)); err == nil {
				return
			}
		}
	}
	p.t.Log("this machine gives us no memory controller, so only the peak is checked")
}

func TestFloodAndHugeMessagesIn64MiB(t *testing.T) {
	const limit = 64 << 20
	s := newSite(t)
	startPCSCD(t)
	s.startBroker("max_packet_size", "#", "max_queued_bytes", "#", "log_type all", "")
	s.startResponder()
	insert(t, 0, must(sim.NewEGK()))
	s.run(`printf '{"id": "huge", "signedScenario": "' >huge; truncate -s 200M huge; head -c 1M /dev/urandom >junk`)
	publish := "mosquitto_pub -t apdugate/gw-01/request/pharmacy" + asUser("pharmacy")
	s.run(publish + " --retain -f huge")
	s.configure()
	gateway := s.launch("apdugate run --config gateway.toml")
	capMemory(gateway, limit)
	gateway.await("ignored a retained request")
	s.awaitCards(1)

	// The last kind is well-formed and signed by a stranger, so that each one waits and is verified.
	stranger := must(devpki.SelfSigned(devpki.Signer("stranger", "")))
	bulky := scenario.Scenario{Counter: 1, Elements: slices.Repeat(scenario.Scenario7816{make(scenario.Command, 200)}, 4000)}
	must(0, os.WriteFile(s.path("signed"), must(must(sign.New(stranger.Chain(), stranger.Key)).CMS(must(bulky.MarshalBinary()))), 0o600))
	replies, practice := s.subscribe("pharmacy", "apdugate/gw-01/reply/pharmacy"), s.dial()
	s.write("flood", fmt.Sprintf("%[1]s -f huge\n%[1]s -f junk --repeat 200\nseq 20000 | %[1]s -l\n%[1]s -f signed --repeat 200\n", publish))
	flood, sessions := s.launch("bash -e flood"), 0
	for flooding := true; flooding; sessions++ {
		select {
		case <-flood.exited:
			flooding = false
		default:
		}
		must(s.open(practice, gw01).Finish(t.Context(), readGDO))
	}
	for _, says := range []string{`"id":"huge","status":"Error","code":4000`, `"code":1027`} {
		replies.await(says)
	}
	// A client that had to wait for the flood would get one or two sessions through.
	if sessions < 20 {
		t.Errorf("the other client got only %d sessions", sessions)
	}
	peak := gateway.procField("status", "VmHWM") << 10
	if t.Logf("%d sessions during the flood; the peak was %d MiB", sessions, peak>>20); peak > limit || strings.Contains(gateway.log(), "no connection") || !flood.cmd.ProcessState.Success() {
		t.Error("it took too much memory or lost its link, or the flood failed")
	}
}

func TestScenarioLongerThanTheKeepAlive(t *testing.T) {
	t.Parallel() // no other parallel test may use the fixed ports
	card := newStallingEGK()
	in := install(t, card, "[trust]", "[cards]\ntimeout = '2m'\n[trust]")
	replies := in.subscribe("practice", "apdugate/gw-01/reply/practice")
	session := in.open(in.dial(), gw01)
	nextMessage[api.Reply](replies)
	in.write("read.apdu", "00 B0 82 00 00")
	// Our client would send it again and again, and so keep the link busy.
	in.run("apdugatectl sign read.apdu --signer-cert pki/signer.pem --signer-key pki/signer.key --counter 1 --session " + session.ID() +
		" -o read.cms; mosquitto_pub -t apdugate/gw-01/request/practice -f read.cms" + asUser("practice"))
	<-card.arrived
	time.Sleep(36 * time.Second) // the broker gives up after 30 s without a ping, and paho after 35 s without its answer
	close(card.release)
	if reply := nextMessage[api.Reply](replies); reply.Status != api.OK || strings.Contains(in.gateway.log(), "no connection") {
		t.Errorf("the link was lost, or the reply is %+v", reply)
	}
}
