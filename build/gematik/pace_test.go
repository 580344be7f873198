package gematik

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"

	"apdugate/build/internal/shared"
	"apdugate/drivers"
	"apdugate/drivers/pace"
	"apdugate/drivers/sim"
	"apdugate/scenario/apdu"
	"apdugate/scenario/text"
)

// recording is a real card that answers only the very bytes that it once got.
type recording struct{ left []shared.Exchange }

func (r *recording) Transmit(_ context.Context, command []byte) ([]byte, error) {
	next := r.left[0]
	if r.left = r.left[1:]; !bytes.Equal(command, next.Command) {
		return nil, fmt.Errorf("sent %X\nwhere the recording has %X", command, next.Command)
	}
	return bytes.Clone(next.Response), nil
}

func (*recording) Close(context.Context) error { return nil }

// fromPACE leaves out the commands by which the recorded terminal identified the card.
func fromPACE(trace shared.Trace) *recording {
	return &recording{slices.Clone(trace.Exchanges[slices.IndexFunc(trace.Exchanges, func(e shared.Exchange) bool { return e.Command[1] == 0x22 }):])}
}

func replay(ctx context.Context, trace shared.Trace, card *recording, commands ...string) (responses []apdu.Response, err error) {
	var conn drivers.Conn
	conn, err = pace.Establish(ctx, card, trace.CAN, bytes.NewReader(slices.Concat(trace.Keys...)))
	for i := 0; err == nil && i < len(commands); i++ {
		var response []byte
		response, err = conn.Transmit(ctx, must(text.Hex(commands[i])))
		responses = append(responses, response)
	}
	return responses, err
}

func replayWhole(t *testing.T, name string, commands ...string) []apdu.Response {
	trace := shared.ReadTrace(t, name)
	card := fromPACE(trace)
	responses, err := replay(t.Context(), trace, card, commands...)
	if err != nil || len(card.left) > 0 {
		t.Fatalf("%v, with %d exchanges left", err, len(card.left))
	}
	return responses
}

var getRandom = []string{"00A4040C", "8084000020"}

func TestPACETraceGetRandom(t *testing.T) {
	if random := replayWhole(t, "pace-get-random.jsonl", getRandom...)[1]; len(random.Data()) != 32 || random.Status() != apdu.OK {
		t.Errorf("got %X", random)
	}
}

func TestPACETraceReadsTheInsuredPersonsData(t *testing.T) {
	responses := replayWhole(t, "pace-read-vsd.jsonl", "00A4040C", "00A4040C06D27600000102", "00A4020C02D002", "00B00000000000", "00B00230000000")
	file := responses[3].Data()
	start, last := binary.BigEndian.Uint16(file), binary.BigEndian.Uint16(file[2:])
	packed := must(gzip.NewReader(bytes.NewReader(file[start : last+1])))
	packed.Multistream(false)
	if xml := must(io.ReadAll(packed)); !bytes.Contains(xml, []byte("UC_AllgemeineVersicherungsdatenXML")) || responses[4].Status() != 0x6B00 {
		t.Errorf("got %s, then %X", xml, responses[4])
	}
}

func TestNoChangedByteFromTheCardIsBelieved(t *testing.T) {
	trace := shared.ReadTrace(t, "pace-get-random.jsonl")
	for i, exchange := range fromPACE(trace).left {
		for at := 0; at < len(exchange.Response)-2; at += 5 {
			card := fromPACE(trace)
			card.left[i].Response = slices.Clone(exchange.Response)
			card.left[i].Response[at] ^= 0x10
			_, err := replay(t.Context(), trace, card, getRandom...)
			// A changed nonce shows only in what we send later, which the recording refuses.
			if err == nil || i > 1 && (!errors.Is(err, pace.ErrFailed) || len(card.left) != len(fromPACE(trace).left)-i-1) {
				t.Errorf("byte %d of answer %d: got %v, with %d exchanges left", at, i, err, len(card.left))
			}
		}
	}
}

func TestImageHasTheRealContactlessRules(t *testing.T) {
	card := must(sim.LoadEGK(shared.Read(t, "card/egk-g21-tu-files.json"))).Contactless(sim.DefaultCAN)
	for _, c := range []struct {
		command string
		want    apdu.Status
	}{
		{"00B09D0000", 0x9000}, {"00B09C0000", 0x9000}, {"00B0910000", 0x9000}, {"00B0820000", 0x6982}, {"00B0870000", 0x6982}, {"00B201F400", 0x6982},
		{"00A4040C06D27600000102", 0x9000}, {"00B0820000", 0x6982}, {"00A4040C0AA000000167455349474E", 0x9000}, {"00B0840000", 0x6982},
	} {
		if got := apdu.Response(card.Process(t.Context(), must(text.Hex(c.command)))).Status(); got != c.want {
			t.Errorf("%s: got %v, want %v", c.command, got, c.want)
		}
	}
}
