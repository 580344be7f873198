package pace_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"math/big"
	"slices"
	"strings"
	"testing"

	"github.com/ProtonMail/go-crypto/brainpool"

	"apdugate/drivers"
	"apdugate/drivers/internal/pacecrypto"
	"apdugate/drivers/pace"
	"apdugate/drivers/sim"
	"apdugate/scenario/apdu"
	"apdugate/scenario/text"
)

// A real card's recordings are replayed in build/gematik.

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// air carries commands to a card, and may change its answers.
type air struct {
	card   sim.Card
	sent   [][]byte
	meddle func(command, response []byte) []byte
}

func (a *air) Transmit(ctx context.Context, command []byte) ([]byte, error) {
	a.sent = append(a.sent, command)
	response := a.card.Process(ctx, command)
	if a.meddle != nil {
		response = a.meddle(command, response)
	}
	return response, nil
}

func (*air) Close(context.Context) error { return nil }

var egk = must(sim.NewEGK())

func newAir() *air {
	a := &air{card: egk.Contactless("012345")}
	a.card.Reset()
	return a
}

func TestAnswersAreThoseOfTheContacts(t *testing.T) {
	var commands, want [][]byte
	egk.Reset()
	for _, digits := range []string{
		"00B0820000", "00B0820005", "00B08200000005", "00B0820020", "00B0990000", "00B201F400", "00A4040400", "01A4040C", "00B10000035401000A",
		"00A4040C0AA000000167455349474E", "00B0840000", "00B08400000000", "00B08400000100", "00D60000000120" + strings.Repeat("80", 0x120),
	} {
		commands = append(commands, must(text.Hex(digits)))
		want = append(want, egk.Process(t.Context(), commands[len(commands)-1]))
	}
	for size := range 50 { // across the padding's boundaries
		commands = append(commands, []byte{0, 0xB0, 0x84, 0, byte(size + 1)})
		want = append(want, egk.Process(t.Context(), commands[len(commands)-1]))
	}

	a := newAir()
	if !must(pace.Needed(t.Context(), a)) || must(pace.Needed(t.Context(), &air{card: must(sim.NewEGK())})) {
		t.Error("only the contactless card needs PACE")
	}
	conn := must(pace.Establish(t.Context(), a, "012345", nil))
	for i, command := range commands {
		if got, err := conn.Transmit(t.Context(), command); err != nil || !bytes.Equal(got, want[i]) {
			t.Errorf("%X: got %X, %v\nwant %X", command, got, err, want[i])
		}
	}
	if slices.ContainsFunc(a.sent, func(command []byte) bool { return bytes.Contains(command, []byte("ESIGN")) }) {
		t.Error("data went through the air in the clear")
	}
}

func TestWrongCAN(t *testing.T) {
	if _, err := pace.Establish(t.Context(), newAir(), "012346", nil); !errors.Is(err, pace.ErrWrongCAN) || strings.Contains(err.Error(), "01234") {
		t.Errorf("got %v", err)
	}
	a := newAir()
	if _, err := pace.Establish(t.Context(), a, "12345", nil); !errors.Is(err, pace.ErrFailed) || len(a.sent) > 0 {
		t.Errorf("got %v after %d commands", err, len(a.sent))
	}
}

func TestCardsPointsAreChecked(t *testing.T) {
	prime := brainpool.P256r1().Params().P
	var unreduced []byte // on the curve, but with a coordinate that is not below the prime
	for unreduced == nil {
		public := must(pacecrypto.NewMappingKey(rand.Reader)).Public
		if x := new(big.Int).Add(new(big.Int).SetBytes(public[1:33]), prime); x.BitLen() <= 256 {
			unreduced = slices.Concat(public[:1], x.Bytes(), public[33:])
		}
	}
	for name, point := range map[string]func(ours, theirs []byte) []byte{
		"off the curve": func(_, theirs []byte) []byte { return append(theirs[:64], theirs[64]^1) },
		"infinity":      func(_, _ []byte) []byte { return append([]byte{4}, make([]byte, 64)...) },
		"compressed":    func(_, theirs []byte) []byte { return append([]byte{2}, theirs[1:33]...) },
		"our own":       func(ours, _ []byte) []byte { return ours },
		"unreduced":     func(_, _ []byte) []byte { return unreduced },
	} {
		for step, tag := range []byte{pacecrypto.TagCardMap, pacecrypto.TagCardKey} {
			a := newAir()
			a.meddle = func(command, response []byte) []byte {
				if len(response) < 4 || response[2] != tag {
					return response
				}
				ours := must(apdu.Parse(command)).Data[4:]
				return apdu.NewResponse(pacecrypto.TLV(0x7C, pacecrypto.TLV(tag, point(ours, response[4:69]))), apdu.OK)
			}
			if _, err := pace.Establish(t.Context(), a, "012345", nil); !errors.Is(err, pace.ErrFailed) || len(a.sent) != 3+step {
				t.Errorf("%s in step %d: got %v after %d commands", name, step, err, len(a.sent))
			}
		}
	}
}

func TestChangedHandshakeIsNotBelieved(t *testing.T) {
	const lastAnswer = 5 // the card's token; the first answer has no data
	for answer := 2; answer <= lastAnswer; answer++ {
		for part, place := range map[string]func(response []byte) int{
			"tag":   func([]byte) int { return 2 },
			"value": func(response []byte) int { return len(response) - 3 },
		} {
			a := newAir()
			a.meddle = func(_, response []byte) []byte {
				if len(a.sent) == answer {
					response[place(response)] ^= 0x10
				}
				return response
			}
			_, err := pace.Establish(t.Context(), a, "012345", nil)
			if !errors.Is(err, pace.ErrFailed) {
				t.Errorf("with a changed %s in answer %d: got %v", part, answer, err)
			}
		}
	}
}

func TestForgedAnswerEndsTheChannel(t *testing.T) {
	readGDO := []byte{0, 0xB0, 0x82, 0, 0}
	for name, forge := range map[string]func(earlier, response []byte) []byte{
		"changed":     func(_, response []byte) []byte { response[5] ^= 1; return response },
		"replayed":    func(earlier, _ []byte) []byte { return earlier },
		"unprotected": func(_, _ []byte) []byte { return []byte{0x90, 0x00} },
		"without MAC": func(_, _ []byte) []byte { return []byte{0x99, 0x02, 0x90, 0x00, 0x90, 0x00} },
	} {
		a := newAir()
		conn := must(pace.Establish(t.Context(), a, "012345", nil))
		var earlier []byte
		a.meddle = func(_, response []byte) []byte { earlier = response; return response }
		must(conn.Transmit(t.Context(), readGDO))
		a.meddle = func(_, response []byte) []byte { return forge(earlier, response) }
		if _, err := conn.Transmit(t.Context(), readGDO); !errors.Is(err, pace.ErrFailed) || !errors.Is(err, drivers.ErrInDoubt) {
			t.Errorf("%s: got %v", name, err)
		}
		a.meddle, a.sent = nil, nil
		if _, err := conn.Transmit(t.Context(), readGDO); err == nil || len(a.sent) > 0 {
			t.Errorf("%s: the channel lives on", name)
		}
	}
}

func TestLargestCommand(t *testing.T) {
	a := newAir()
	conn := must(pace.Establish(t.Context(), a, "012345", nil))
	command := apdu.Command{INS: 0xD6, Data: make([]byte, 65503), Ne: apdu.MaxExtended}
	if got, err := conn.Transmit(t.Context(), command.Bytes()); err != nil || apdu.Response(got).Status() != 0x6D00 {
		t.Errorf("got %X, %v", got, err)
	}
	command.Data = append(command.Data, 0)
	for _, refused := range [][]byte{command.Bytes(), {0x0C, 0xB0, 0, 0}, {0, 0xB0, 0, 0, 5, 1}} {
		if pace.CheckCommand(refused) == nil {
			t.Errorf("%.8X passes", refused)
		}
	}
}

// FuzzObjects reaches what lies behind the MAC, which only the card itself can send.
func FuzzObjects(f *testing.F) {
	channel := must(must(pacecrypto.NewMappingKey(bytes.NewReader(bytes.Repeat([]byte{1}, 32)))).Agree(
		must(pacecrypto.NewMappingKey(bytes.NewReader(bytes.Repeat([]byte{2}, 32)))).Public))
	f.Add(channel.Encrypt([]byte("data"), false))
	f.Add(channel.Encrypt(make([]byte, 200), true))
	f.Fuzz(func(t *testing.T, objects []byte) {
		if data, rest, err := channel.CutData(objects); err == nil && (len(data)+len(rest) > len(objects) || !bytes.HasSuffix(objects, rest)) {
			t.Fatalf("got %X and %X", data, rest)
		}
		if data, _, err := channel.CutData(channel.Encrypt(objects, len(objects)%2 == 0)); err != nil || !bytes.Equal(data, objects) {
			t.Fatalf("got %X, %v", data, err)
		}
	})
}

func TestReaderWithoutExtendedLengthIsNamed(t *testing.T) {
	refuseWith := func(status apdu.Status) func(command, response []byte) []byte {
		return func(command, response []byte) []byte {
			if apdu.IsExtended(command) {
				return apdu.NewResponse(nil, status)
			}
			return response
		}
	}
	for _, status := range []apdu.Status{0x6700, 0x6A81, 0x6300} {
		a := newAir()
		a.meddle = refuseWith(status)
		_, err := pace.Establish(t.Context(), a, "012345", nil)
		if !errors.Is(err, pace.ErrFailed) || !strings.Contains(err.Error(), "extended length") {
			t.Errorf("%v in the handshake: %v", status, err)
		}
	}

	a := newAir()
	conn := must(pace.Establish(t.Context(), a, "012345", nil))
	a.meddle = refuseWith(0x6700)
	if _, err := conn.Transmit(t.Context(), []byte{0x00, 0xB0, 0x82, 0x00, 0x00}); !errors.Is(err, pace.ErrNoExtendedLength) {
		t.Errorf("in the session: %v", err)
	}
}
