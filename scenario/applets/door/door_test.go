package door

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"apdugate/scenario"
	"apdugate/scenario/apdu"
	"apdugate/scenario/applets"
	"apdugate/scenario/text"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// The specification's example values.
var (
	exampleKey      = Token([]byte("sosecure"))
	exampleAdmin    = Token([]byte("meister1"))
	exampleIdentity = must(ParseToken("ab cd 12 34 AB CD 56 78"))
)

func unhex(digits string) []byte { return must(text.Hex(digits)) }

// bench is a card with a terminal. It notes the round trips, and can change a response.
type bench struct {
	path     string
	card     *Card
	terminal *Terminal
	trips    int
	last     bool
	wire     []string
	meddle   func(response []byte) []byte
}

func newBench(t *testing.T) *bench {
	b := &bench{path: filepath.Join(t.TempDir(), "door.json"), meddle: slices.Clone[[]byte]}
	b.card, b.terminal = must(OpenCard(b.path, 3, exampleKey, exampleAdmin)), NewTerminal(b, exampleKey, exampleAdmin)
	return b
}

func (b *bench) Run(ctx context.Context, commands scenario.Scenario7816) (scenario.ResultList, error) {
	b.trips++
	return applets.Direct(func(ctx context.Context, command []byte) []byte {
		response := b.meddle(b.card.Process(ctx, command))
		b.wire = append(b.wire, hex.EncodeToString(command), hex.EncodeToString(response))
		return response
	}).Run(ctx, commands)
}

func (b *bench) Finish(ctx context.Context, commands scenario.Scenario7816) (scenario.ResultList, error) {
	b.last = true
	return b.Run(ctx, commands)
}

func TestTheSpecificationsCiphertexts(t *testing.T) {
	b := newBench(t)
	b.terminal.random, b.card.random = bytes.NewReader(unhex("1111 2222 3333 4444")), bytes.NewReader(unhex("2b3c 5169"))
	must(0, b.terminal.Grant(t.Context(), Entry{exampleIdentity, 0xC0}))
	if !must(b.terminal.Last().ShouldOpen(t.Context(), exampleIdentity, time.Tuesday)) || b.trips != 3 || !b.last {
		t.Errorf("the door stays shut, or it took %d round trips", b.trips)
	}
	for i, want := range map[int]string{
		0: "00a4040009454f534170706c6574",
		2: "805118653a46be72566788607a6c960f42a50691c7dd9818950fc1ebf96f8307357614f8666683a086fc276daa39183e336ebac57a30651fd6c93102daaa42f981",
		3: "2BDECAC8158FC68666DD84C196F54316A31F41FCA8E2E706158B23267F81D44DBDABC764A71E8CF7E75C3C513642BF9DB645C464C09584A41046EC6C6FC5179A9000",
		4: "80b21b4f9ab67891ce75a6730cd1ad26dba503f6d6c72cd7fd8d9fa4ffa60ac02fb131d86c701d9cd90d115f0de7675a4ceb523cd1b96e770858f4b21951d09b2f",
		5: "469F6E105433A25B3D59D2C1A783FFCC3560E53E3D4F6A6EBCBC788162B67B9C8F2A8CC7CA3A1DF503D1E933B493A897DFC294008E1C991BAAB283ABBDC65CF79000",
		8: "80ce27e08e8db57cacaff9f66640432e8c7b2003daa3cac69147c9ae3e17f3be2bafbeb1f8ab06cde2b6aae915551b7a1587b860671bebe588886c4bc15ac080c2",
		9: "BCBAF029B3EFE2E02CBC6A1CDBB7CD9A7A572B9351DB1D4694A2FBC4CD0B7AA114FB4C36715015F34172FDD3590055AC8FECF6994CAAEF40D358C8FA07F92CC59000",
	} {
		if !strings.EqualFold(b.wire[i], want) {
			t.Errorf("message %d is %s", i, b.wire[i])
		}
	}
	// The fourth response answers the first command too, with another nonce from the card.
	other := unhex("78D4F00256D65254D3FE813123338BF8C26374773417CE8511BD49E6017263A69DB6E454F1FD929965220A482F96BBA239BDAC5A6448608E3713B1AB22963B35 9000")
	b.card.random = bytes.NewReader(must(b.terminal.unwrap(call{responseNonce: unhex("1111"), size: 2}, other)))
	if got := b.card.Process(t.Context(), unhex(b.wire[2])); !bytes.Equal(got, other) {
		t.Errorf("got %X", got)
	}
}

// The commands are the specification's examples, with ADMIN and WHO for its two identities.
func TestEveryInstructionAndStatusWord(t *testing.T) {
	b := newBench(t)
	for _, line := range []string{
		"C0 50 0000 10 ADMIN WHO 01 = 6A83", "C0 40 0000 10 ADMIN WHO = 6A83", "C0 51 0000 08 ADMIN 09 = 6A83", "C0 10 0600 08 WHO 01 = 00 9000",
		"C0 30 0000 11 ADMIN WHO 06 = 9000", "C0 50 0000 10 ADMIN WHO 01 = 06 9000", "C0 51 0000 08 ADMIN 09 = WHO 06 9000", "C0 51 0003 08 ADMIN 09 = 6A83",
		"C0 10 0600 08 WHO 01 = 01 9000", "C0 10 0700 08 WHO 01 = 01 9000", "C0 10 0500 08 WHO 01 = 00 9000", "C0 10 0000 08 WHO 01 = 6A80", "C0 10 0800 08 WHO 01 = 6A80",
		"C0 20 0500 = 00 9000", "C0 21 F800 08 ADMIN = 9000", "C0 22 0000 08 ADMIN 01 = F8 9000", "C0 20 0500 = 01 9000", "C0 20 0600 = 00 9000", "C0 20 0800 = 6A80",
		"C0 60 0000 08 ADMIN 02 = 0003 9000",
		"C0 30 0000 11 ADMIN 0202020202020202 FE = 9000", "C0 30 0000 11 ADMIN 0303030303030303 FE = 9000", "C0 30 0000 11 ADMIN 0404040404040404 FE = 6F00",
		"C0 30 0000 11 ADMIN WHO 80 = 9000", "C0 40 0000 10 ADMIN WHO = 9000", "C0 30 0000 11 ADMIN 0404040404040404 FE = 9000", "C0 51 0000 08 ADMIN 09 = 0404040404040404 FE 9000",
		"C0 41 0000 08 ADMIN = 9000", "C0 51 0001 08 ADMIN 09 = 6A83", "C0 22 0000 08 ADMIN 01 = F8 9000", "C0 10 0100 08 0000000000000000 01 = 00 9000",
		"C0 21 F800 08 WHO = 6A80", "C0 22 0000 08 WHO 01 = 6A80", "C0 30 0000 11 WHO WHO 06 = 6A80", "C0 40 0000 10 WHO WHO = 6A80",
		"C0 41 0000 08 WHO = 6A80", "C0 50 0000 10 WHO WHO 01 = 6A80", "C0 51 0000 08 WHO 09 = 6A80", "C0 60 0000 08 WHO 02 = 6A80",
		"C0 10 0100 07 WHO = 6700", "C0 21 F800 10 ADMIN WHO = 6700", "C0 22 0000 00 = 6700", "C0 30 0000 10 ADMIN WHO = 6700", "C0 40 0000 08 ADMIN = 6700",
		"C0 41 0000 09 ADMIN 00 = 6700", "C0 50 0000 08 ADMIN = 6700", "C0 51 0000 FF ADMIN = 6700", "C0 60 0000 07 ADMIN = 6700",
		"C0 99 0000 = 6D00", "00 20 0100 = 6E00",
	} {
		command, want, _ := strings.Cut(strings.NewReplacer("ADMIN", "6d65697374657231", "WHO", "abcd1234abcd5678").Replace(line), "=")
		must(0, b.terminal.begin(t.Context()))
		wrapped := append([]byte{0x80}, seal(exampleKey, slices.Concat(b.terminal.nonce, []byte{7, 7}, unhex(command)))...)
		expected := apdu.Response(unhex(want))
		if expected.Status() == apdu.OK {
			expected = apdu.NewResponse(seal(exampleKey, append([]byte{7, 7}, expected.Data()...)), apdu.OK)
		}
		if got := b.card.Process(t.Context(), wrapped); !bytes.Equal(got, expected) {
			t.Errorf("%s: got %X", line, got)
		}
		if got := b.card.Process(t.Context(), wrapped); !bytes.Equal(got, unhex("6982")) {
			t.Errorf("%s: its replay got %X", line, got)
		}
	}
}

func TestTerminalRefusesWhatIsNotItsAnswer(t *testing.T) {
	b := newBench(t)
	b.terminal.random = rand.NewChaCha8([32]byte{}) // two nonces may be the same by chance
	must(0, b.terminal.SetGlobal(t.Context(), EveryDay))
	must(b.terminal.ShouldOpenForAll(t.Context(), time.Monday))
	oldYes := unhex(b.wire[len(b.wire)-3])
	for name, meddle := range map[string]func([]byte) []byte{
		"replayed": func([]byte) []byte { return oldYes },
		"changed":  func(r []byte) []byte { r[40] ^= 1; return r },
		"bare":     func([]byte) []byte { return unhex("01 9000") },
	} {
		must(0, b.terminal.begin(t.Context()))
		b.meddle = meddle
		if opens, err := b.terminal.ShouldOpen(t.Context(), exampleIdentity, time.Monday); opens || !errors.Is(err, ErrForged) {
			t.Errorf("%s: got %t, %v", name, opens, err)
		}
		b.meddle = slices.Clone[[]byte]
	}
	if _, err := NewTerminal(b, exampleAdmin, exampleAdmin).Global(t.Context()); !errors.Is(err, ErrWrongKey) {
		t.Errorf("got %v", err)
	}
}

func TestStateLastsAndHoldsNoSecret(t *testing.T) {
	b := newBench(t)
	entry := Entry{Token([]byte("alice001")), must(ParseWeekdays("Sat-Mon, wednesday"))}
	must(0, b.terminal.Grant(t.Context(), entry))
	pulled, pull := context.WithCancel(t.Context())
	if pull(); b.terminal.RevokeAll(pulled) == nil {
		t.Error("a card without power has written")
	}
	b.card, b.trips = must(OpenCard(b.path, 9, exampleKey, exampleAdmin)), 0
	if entries, places, err := b.terminal.List(t.Context()); !slices.Equal(entries, []Entry{entry}) || entry.Weekdays != 0b1010_0110 || places != 3 || b.trips != 5 {
		t.Errorf("got %v of %d in %d round trips, %v", entries, places, b.trips, err)
	}
	// This is format 1, which every later release has to open.
	const stored = `{"applet":"door","version":1,"global":"none","places":[{"identity":"alice001","weekdays":"mon,wed,sat,sun"},null,null]}`
	if got := strings.Join(strings.Fields(string(must(os.ReadFile(b.path)))), ""); got != stored {
		t.Errorf("the file holds %s", got)
	}
	must(0, os.WriteFile(b.path, []byte(strings.Replace(stored, ":1,", ":2,", 1)), 0o600))
	if _, err := OpenCard(b.path, 9, exampleKey, exampleAdmin); err == nil {
		t.Error("a later format was opened")
	}
}

func FuzzCard(f *testing.F) {
	f.Add(unhex("C0 30 0000 11 6d65697374657231 abcd1234abcd5678 c0"))
	f.Fuzz(func(t *testing.T, command []byte) {
		b := newBench(t)
		must(0, b.terminal.begin(t.Context()))
		for _, sent := range [][]byte{append([]byte{0x80}, seal(exampleKey, slices.Concat(b.terminal.nonce, []byte{7, 7}, command))...), command} {
			if got := b.card.Process(t.Context(), sent); len(got) != 2 && len(got) != 66 {
				t.Errorf("got %X", got)
			}
		}
	})
}
