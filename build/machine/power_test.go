//go:build machine

package machine

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/control"
	"apdugate/build/internal/harness"
	"apdugate/build/machine/internal/guest"
	"apdugate/scenario"
)

// A Pi has no clock. So after a power cut its certificates are not yet valid, until a time server gets through.
func TestPowerCutWithWaitingEventsAndNoClock(t *testing.T) {
	b, chip := startGateway(t, ""), newCard()
	r := b.plugReader(1, "", chip)
	card := b.wantServing(r)
	last := b.wantEvents(api.ReaderConnected, api.CardInserted)[1]
	b.pi.Run("sync") // for the configuration. The events come later, and are the gateway's to write

	b.broker.Stop(syscall.SIGKILL)
	b.awaitLEDs(leds{Fault: true})
	r.Remove()
	await(b, "one waiting event", b.localStatus, func(s control.Status) bool { return s.Broker.WaitingEvents == 1 })
	r.Insert(chip)
	await(b, "two waiting events", b.localStatus, func(s control.Status) bool { return s.Broker.WaitingEvents == 2 })
	r.unplug()
	b.awaitSpooled(api.ReaderDisconnected)
	b.pi.CutPower()

	// It boots without a reader, too.
	b.startBroker()
	b.pi.Clock = time.Unix(0, 0)
	b.pi.PowerOn(guest.Virt)
	b.pi.AwaitLogin()
	status := await(b, "a complaint about the clock", b.localStatus, func(s control.Status) bool {
		return strings.Contains(s.Broker.Error, "clock")
	})
	if status.Broker.Connected || len(status.Readers) > 0 || b.status().Online {
		t.Fatalf("with a wrong clock and no reader it says %+v", status)
	}
	b.awaitLEDs(leds{Fault: true})
	wantText(t, b.pi.Refused("apdugate doctor"), "FAIL clock", "date -s")

	b.pi.SetClock()
	b.awaitOnline()
	events := b.wantEvents(api.CardRemoved, api.CardInserted, api.CardRemoved, api.ReaderDisconnected,
		api.BootupComplete)
	for i, event := range events[:4] {
		if event.BootID != last.BootID || event.Seq != last.Seq+uint64(i)+1 {
			t.Errorf("event %d after %+v is %+v", i+1, last, event)
		}
	}
	if events[0].Parameters.CardHandle != card.Handle || events[4].BootID != status.BootID {
		t.Errorf("the events are %+v, after the card %s and in the run %s", events, card.Handle, status.BootID)
	}
	await(b, "an empty spool", func() string { return b.pi.Run("ls /var/lib/apdugate") }, func(files string) bool {
		return !strings.Contains(files, "spool")
	})

	wantCode(t, b.tryToOpen(""), scenario.CodeNoCard)
	b.awaitDoctorsFailure("sees no reader")
	b.awaitLEDs(leds{Fault: true})
	b.plugAgain(r)
	b.wantEvents(api.ReaderConnected, api.CardInserted)
	b.wantServing(r, card.Handle)
	b.awaitLEDs(leds{Ready: true})
	if now := b.localStatus(); now.BootID != status.BootID {
		t.Errorf("it needed a restart: %+v", now)
	}
}

// awaitSpooled waits until the gateway has written an event, and has no sync under way. It syncs nothing itself.
func (b *bed) awaitSpooled(topic api.EventTopic) {
	b.t.Helper()
	const script = `grep -q %s /var/lib/apdugate/*.spool
		[ -z "$(ps -L -o state= -p "$(systemctl show --value -p MainPID apdugate)" | tr -d 'S\n')" ]`
	harness.Eventually(b.t, patience, "the spool", func() bool {
		_, err := b.pi.Try(fmt.Sprintf(script, topic))
		return err == nil
	})
}

// fileServer serves a release. Its first download slows to a trickle half way.
type fileServer struct {
	folder   string
	requests atomic.Int32
	// resumedAt is where the latest download began.
	resumedAt atomic.Int64
}

func (s *fileServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var from int64
	_, _ = fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-", &from) // without one, from the start
	s.resumedAt.Store(from)
	if s.requests.Add(1) > 1 {
		http.FileServer(http.Dir(s.folder)).ServeHTTP(w, r)
		return
	}
	program := must(os.ReadFile(s.folder + "/apdugate_1.1.0_arm64"))
	_, _ = w.Write(program[:len(program)/2])
	for _, next := range program[len(program)/2:] {
		_, _ = w.Write([]byte{next})
		_ = http.NewResponseController(w).Flush()
		select {
		case <-time.After(time.Second):
		case <-r.Context().Done():
			return
		}
	}
}

func TestPowerCutsDuringAnUpdate(t *testing.T) {
	b := resume(t, "")
	// The trial cannot end before the power is cut, and is short afterwards.
	b.pi.Run(`sed -i "/^\[update\]/a stable_for = '1h'\nhealthy_within = '1h'" ` + configPath)
	b.pi.Run("sync; systemctl start apdugate")
	r := b.plugReader(1, "", newCard())
	b.site.Run(fmt.Sprintf("cp -R %q dist", harness.Release(t, "1.1.0", "arm64")))
	b.site.Run(documented(t, "apdugatectl release sign"))
	b.wantServing(r)

	files := &fileServer{folder: b.site.Path("dist")}
	server := httptest.NewServer(files)
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	address := "http://files.example:" + must(url.Parse(server.URL)).Port()
	command := strings.Replace(documented(t, "apdugatectl fleet rollout"), "https://files.example/1.1.0", address, 1)
	rollout := b.site.Launch(command + " --wave-timeout 2h --broker mqtts://localhost --ca pki/broker-ca.pem" +
		" --cert pki/operator.pem --key pki/operator.key")
	powerCycle := func() {
		b.cutPower()
		b.pi.PowerOn(guest.Virt)
		b.plugAgain(r)
		b.pi.AwaitLogin()
	}

	// In mid-download. The kernel has written a part of it, as it would on a slow line.
	await(b, "a part of the download", func() string {
		return b.pi.Run("find /var/lib/apdugate-update/inbox -size +1M -exec sync {} + -print")
	}, func(found string) bool { return found != "" })
	b.awaitUpdate(api.UpdateDownloading)
	powerCycle()
	b.awaitUpdate(api.UpdateOnTrial)
	if files.requests.Load() != 2 || files.resumedAt.Load() < 1<<20 {
		t.Errorf("request %d began at byte %d", files.requests.Load(), files.resumedAt.Load())
	}

	// On trial, with nothing synced but by the updater.
	b.awaitStatus("version 1.1.0", func(s api.Status) bool { return s.Online && s.Version == "1.1.0" })
	b.wantServing(r)
	powerCycle()
	if status := b.awaitOnline(); status.Version != "1.1.0" {
		t.Fatalf("it came back as %s", status.Version)
	}
	b.wantServing(r)
	wantText(t, b.pi.Run("apdugate update status"), "1.1.0 trial")

	b.pi.Run("sed -i \"/^stable_for/s/1h/3s/\" " + configPath + "; systemctl restart apdugate-update")
	b.awaitUpdate(api.UpdateInstalled)
	rollout.Await("1.1.0 installed")
	wantText(t, b.pi.Run("apdugate update status"), "current 1.1.0", "previous 1.0.0")
	b.wantServing(r)
}
