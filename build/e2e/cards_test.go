//go:build e2e

package e2e

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/drivers/sim"
	"apdugate/internal/quickack"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
)

// These tests put odd cards and readers behind the real pcscd.

const admitAny = "[cards]\ntypes = ['any']\n[trust]"

func script(lines ...string) scenario.Scenario7816 {
	return must(scenario.ParseScript("", []byte(strings.Join(lines, "\n"))))
}

func targetOf(card api.Card) client.Target {
	return client.Target{Device: gw01.Device, CardHandle: card.Handle}
}

// runOnce runs a script in a session of its own, and returns its answers in hex.
func (in *installation) runOnce(c *client.Client, target client.Target, lines ...string) string {
	in.t.Helper()
	results, err := in.open(c, target).Finish(in.t.Context(), script(lines...))
	if err != nil {
		in.t.Fatal(err)
	}
	return fmt.Sprintf("%X", results)
}

// oddReader speaks vpcd's protocol, and unlike sim.ServeVPCD tells power from a warm reset, which it ignores.
type oddReader struct {
	card sim.Card
	// blip, if set, is how long it loses sight of a used card whose power is cut.
	blip time.Duration
	// mute has each power-up fail.
	mute atomic.Bool

	used, poweringUp bool
}

func (r *oddReader) start(t *testing.T, slot int) {
	var serving sync.WaitGroup
	t.Cleanup(serving.Wait)
	dial := func() (net.Conn, error) {
		return new(net.Dialer).DialContext(t.Context(), "tcp", fmt.Sprint("127.0.0.1:", 35963+slot))
	}
	serving.Go(func() {
		for conn, err := dial(); err == nil; {
			r.serve(t.Context(), conn)
			old := conn
			if r.blip > 0 {
				old.Close()
				time.Sleep(r.blip)
			}
			conn, err = dial() // without a blip the next one waits already, so pcscd never finds the reader empty
			old.Close()
		}
	})
}

// serve returns where the connection has to break, which is the only way to have vpcd fail.
func (r *oddReader) serve(ctx context.Context, conn net.Conn) {
	const powerOff, powerOn, getATR = "\x00", "\x01", "\x04"
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	in := quickack.Wrap(conn)
	for {
		var size uint16
		if binary.Read(in, binary.BigEndian, &size) != nil {
			return
		}
		message := make([]byte, size)
		if _, err := io.ReadFull(in, message); err != nil {
			return
		}
		var answer []byte
		switch string(message) {
		case powerOff:
			r.card.Reset()
			if r.used && r.blip > 0 {
				r.used = false
				return
			}
		case powerOn:
			r.poweringUp = true
		case getATR:
			fails := r.poweringUp && r.mute.Load()
			r.poweringUp = false
			if fails {
				return
			}
			answer = r.card.ATR()
		default:
			if size > 1 {
				r.used = true
				answer = r.card.Process(ctx, message)
			}
		}
		if answer != nil {
			_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(answer))), answer...))
		}
	}
}

func installOdd(t *testing.T, reader *oddReader, edits ...string) *installation {
	in := &installation{site: newSite(t), pcscd: startPCSCD(t)}
	reader.start(t, 0)
	in.broker = in.startBroker()
	in.startResponder()
	in.gateway = in.startGateway(edits...)
	return in
}

// pinCard is contactless, and lets its key be used from a VERIFY until it loses its power.
type pinCard struct{ verified bool }

func (*pinCard) ATR() []byte { return []byte{0x3B, 0x80, 0x80, 0x01, 0x01} }

func (c *pinCard) Reset() { c.verified = false }

func (c *pinCard) Process(_ context.Context, command []byte) []byte {
	c.verified = c.verified || command[1] == 0x20
	if !c.verified {
		return apdu.NewResponse(nil, 0x6982)
	}
	return apdu.NewResponse(nil, apdu.OK)
}

func TestNextClientCannotUseTheLastOnesPIN(t *testing.T) {
	for _, blip := range []time.Duration{0, 500 * time.Millisecond} {
		t.Run(fmt.Sprint("blip of ", blip), func(t *testing.T) {
			in := installOdd(t, &oddReader{card: &pinCard{}, blip: blip}, "[trust]", admitAny)
			practice, pharmacy := in.dial(), in.dialAs("pharmacy", patience)
			for range 2 {
				in.runOnce(practice, gw01, "00200001", "00880000")
				in.runOnce(pharmacy, gw01, "expect 6982", "00880000")
			}
		})
	}
}

func TestOnlyTheEGKIsTheDefault(t *testing.T) {
	in := install(t, must(sim.NewEGK()))
	agreeable := sim.Func(func(_ context.Context, command []byte) []byte {
		if command[1] == 0xA4 {
			return apdu.NewResponse(nil, apdu.OK)
		}
		return apdu.NewResponse(nil, 0x6D00)
	})
	insert(t, 1, agreeable)
	in.awaitCards(2)
	practice := in.dial()
	must(in.open(practice, gw01).Finish(t.Context(), readGDO))
	wantCommands(t, in.card, "00B0820000")

	other := must(practice.Cards(t.Context(), gw01))[1]
	_, err := practice.Open(t.Context(), targetOf(other), in.signer(), client.SessionOptions{})
	if other.Type != "UNKNOWN" || !errors.Is(err, scenario.CodeCardType) {
		t.Errorf("the other card is %s, and opening it gives %v", other.Type, err)
	}
}

// classC0 is a T=0 card that knows no other class, and drops its answer at any command but GET RESPONSE.
type classC0 struct{ waiting bool }

func (*classC0) ATR() []byte { return []byte{0x3B, 0x02, 0x14, 0x50} }

func (c *classC0) Reset() { c.waiting = false }

func (c *classC0) Process(_ context.Context, tpdu []byte) []byte {
	waiting := c.waiting
	c.waiting = false
	switch {
	case tpdu[0] != 0xC0:
		return apdu.NewResponse(nil, 0x6E00)
	case tpdu[1] == 0xC0 && waiting:
		return apdu.NewResponse([]byte{1, 2, 3, 4}, apdu.OK)
	}
	c.waiting = true
	return apdu.NewResponse(nil, 0x6104)
}

func TestT0Cards(t *testing.T) {
	in := install(t, &classC0{}, "[trust]", admitAny)
	insert(t, 1, sim.T0(must(sim.NewEGK())))
	in.awaitCards(2)
	practice := in.dial()
	cards := must(practice.Cards(t.Context(), gw01))
	if got := in.runOnce(practice, targetOf(cards[0]), "C0A40000023F00"); got != "[010203049000]" {
		t.Errorf("the class C0 card answered %s", got)
	}
	got := in.runOnce(practice, targetOf(cards[1]), "00A4040C", "00A4040C06D2760000010200", "00B08C0002")
	if cards[1].Type != "eGK" || got != "[9000 9000 30329000]" {
		t.Errorf("the eGK is %s, and answered %s", cards[1].Type, got)
	}
}

func TestSixteenSlots(t *testing.T) {
	const slots = 16
	var readers strings.Builder
	for port := 35963; port < 35963+slots; port += 2 {
		// vpcd keeps its state in globals, so each reader needs a copy of it.
		library := fmt.Sprintf("%s/vpcd%d.so", t.TempDir(), port)
		writeFile(library, string(must(os.ReadFile("/usr/lib/pcsc/drivers/serial/libifdvpcd.so"))))
		fmt.Fprintf(&readers, "FRIENDLYNAME \"PCD %d\"\nDEVICENAME /dev/null:0x%X\nLIBPATH %s\nCHANNELID 0x%[2]X\n\n", port, port, library)
	}
	in := &installation{site: newSite(t), pcscd: startPCSCDWith(t, readers.String())}
	in.startBroker()
	in.startResponder()
	in.configure()
	gateway := in.launch("apdugate run --config gateway.toml")
	for slot := range slots {
		eventually(t, "vpcd's port", func() bool { // pcscd takes clients before it has opened every reader
			return in.run(fmt.Sprint("ss --no-header --listening --tcp sport = :", 35963+slot)) != ""
		})
		insert(t, slot, must(sim.NewEGK()))
	}
	in.awaitCards(slots)
	practice := in.dial()
	for _, card := range must(practice.Cards(t.Context(), gw01)) {
		must(in.open(practice, targetOf(card)).Finish(t.Context(), readGDO))
	}
	if strings.Contains(gateway.log(), "CT/DISCONNECTED") {
		t.Errorf("readers came and went:\n%s", gateway.log())
	}
}

func TestStuckReaderIsNamed(t *testing.T) {
	slow := newStallingEGK()
	in := install(t, slow, "[trust]", "[cards]\ntimeout = '3s'\n[trust]")
	practice, status := in.dial(), in.subscribe("practice", "apdugate/gw-01/status")
	if err := <-runAside(t, in.open(practice, gw01)); !errors.Is(err, scenario.CodeCardTimeout) {
		t.Fatalf("got %v", err)
	}
	status.await(`"fault":"the reader is stuck`)
	in.diagnose("FAIL reader Virtual PCD 00 00: the reader is stuck .* fix: run sudo systemctl restart pcscd")
	if got := in.run("apdugate status --config gateway.toml"); !strings.Contains(got, "Virtual PCD 00 00: STUCK") {
		t.Errorf("status says:\n%s", got)
	}
	_, err := practice.Open(t.Context(), gw01, in.signer(), client.SessionOptions{})
	if !errors.Is(err, scenario.CodeCardTimeout) || !strings.Contains(err.Error(), "stuck") {
		t.Errorf("got %v", err)
	}

	// pcscd keeps the reader for the call of a gateway that is long gone.
	in.gateway.stop(syscall.SIGKILL)
	in.startGateway()
	status = in.subscribe("practice", "apdugate/gw-01/status")
	status.await(`"fault":"the reader is stuck`)

	close(slow.release)
	for strings.Contains(status.await(`"online":true`), "stuck") {
		continue
	}
	must(in.open(practice, gw01).Finish(t.Context(), readGDO))
}

func TestMuteCardIsNamedUntilItAnswers(t *testing.T) {
	reader := &oddReader{card: must(sim.NewEGK())}
	reader.mute.Store(true)
	in := installOdd(t, reader)
	practice := in.dial()
	_, err := practice.Open(t.Context(), gw01, in.signer(), client.SessionOptions{})
	if !errors.Is(err, scenario.CodeCardLost) || !strings.Contains(err.Error(), "upside down") {
		t.Errorf("the reply is %v", err)
	}
	if output, err := try(t, in.dir, "apdugate selftest --config gateway.toml"); err == nil || !strings.Contains(output, "upside down") {
		t.Errorf("selftest says %s, %v", output, err)
	}
	in.diagnose("FAIL card Virtual PCD 00 00: .*upside down")
	in.gateway.stop(syscall.SIGTERM)
	in.diagnose("FAIL card Virtual PCD 00 00: .*upside down")

	in.startGateway()
	reader.mute.Store(false)
	eventually(t, "the card's ATR and type", func() bool {
		cards := must(practice.Cards(t.Context(), gw01))
		return len(cards) == 1 && cards[0].ATR != "" && cards[0].Type == "eGK" && cards[0].Fault == ""
	})
	must(in.open(practice, gw01).Finish(t.Context(), readGDO))
}
