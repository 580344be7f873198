package carshare

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"apdugate/scenario"
	"apdugate/scenario/apdu"
	"apdugate/scenario/applets"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var (
	authority, foreigner = Authority{must(NewKey())}, Authority{must(NewKey())}
	terminalKey          = must(NewKey())
	nextYear             = time.Now().AddDate(1, 0, 0)
)

// bench is a card that notes what it is sent. tamper may replace the card.
type bench struct {
	t        *testing.T
	path     string
	card     *Card
	trips    int
	commands [][]byte
	sizes    []string
	tamper   applets.Direct
}

func newBench(t *testing.T, lastDay time.Time) *bench {
	b := &bench{t: t, path: filepath.Join(t.TempDir(), "card.json")}
	b.card = must(OpenCard(b.path))
	if !lastDay.IsZero() {
		must(0, Personalise(t.Context(), b, authority, lastDay))
	}
	return b
}

func (b *bench) Run(ctx context.Context, commands scenario.Scenario7816) (scenario.ResultList, error) {
	b.trips++
	return applets.Direct(func(ctx context.Context, command []byte) []byte {
		process := b.card.Process
		if b.tamper != nil {
			process = b.tamper
		}
		response := apdu.Response(process(ctx, command))
		b.commands = append(b.commands, command)
		b.sizes = append(b.sizes, fmt.Sprintf("%X>%d+%v", command[1:5], len(response.Data()), response.Status()))
		return response
	}).Run(ctx, commands)
}

func (b *bench) terminalOf(a Authority, role Role) *Terminal {
	return must(NewTerminal(b, Identity{terminalKey, must(a.CertifyTerminal(role, &terminalKey.PublicKey)), &a.Key.PublicKey}))
}

func (b *bench) terminal(role Role) *Terminal { return b.terminalOf(authority, role) }

// wantBalance asks a card that has been loaded again.
func (b *bench) wantBalance(want uint32) {
	b.t.Helper()
	b.card, b.tamper = must(OpenCard(b.path)), nil
	if got, err := b.terminal(Reception).Balance(b.t.Context()); got != want || err != nil {
		b.t.Fatalf("the balance is %d, want %d; %v", got, want, err)
	}
}

func errorOf[T any](_ T, err error) error { return err }

func wantError(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

// Each entry is INS, P1, P2 and the next byte, then the response's size and status word.
func TestLifeCycleOnTheWire(t *testing.T) {
	b, ctx := newBench(t, nextYear), t.Context()
	reception, vehicle := b.terminal(Reception), b.terminal(Vehicle)
	must(reception.TopUp(ctx, 2))
	if must(vehicle.Ignite(ctx)) != 2 || must(vehicle.Drive(ctx, 1)) != (Leg{1, 1}) || vehicle.Stop(ctx) != nil {
		t.Error("the trip went wrong")
	}
	reception = b.terminal(Reception)
	if must(0, reception.Renew(ctx, authority, nextYear.Add(day))); must(reception.Refund(ctx)) != 1 {
		t.Error("the refund went wrong")
	}
	const asReception = "200000FF>0+9000 20000134>0+9000 22000000>255+6310 22000100>255+6310 22000200>71+9000 24000020>0+9000 "
	want := "100000FF>0+6310 100001FF>0+6310 100002FF>0+6310 100003FF>0+6310 10000445>0+9000 " +
		asReception + "52000000>148+9000 5400001F>156+9000 " +
		"300000FF>0+9000 30000134>0+9000 32000000>255+6310 32000100>255+6310 32000200>71+9000 34000020>0+9000 40000018>159+9000 42000019>160+9000 44000014>135+9000 " +
		asReception + "500000FF>0+6310 50000126>0+9000 52000000>148+9000 56000016>153+9000"
	if got := strings.Join(b.sizes, " "); got != want || b.trips != 11 {
		t.Errorf("in %d round trips:\n%s", b.trips, got)
	}
	b.wantBalance(0)
	wantError(t, Personalise(ctx, b, authority, nextYear), ErrPersonalised)
	wantError(t, errorOf(b.terminal(Vehicle).Trip(ctx, 3)), ErrNoBalance)
}

func TestWhoIsRefused(t *testing.T) {
	b, ctx := newBench(t, time.Time{}), t.Context()
	wantError(t, errorOf(b.terminal(Reception).Balance(ctx)), ErrNotPersonalised)
	must(0, Personalise(ctx, b, authority, time.Now().Add(-day)))
	wantError(t, errorOf(b.terminal(Reception).TopUp(ctx, 1)), ErrExpired)
	wantError(t, errorOf(b.terminal(Vehicle).Trip(ctx, 1)), ErrExpired)
	wantError(t, b.terminal(Vehicle).Renew(ctx, authority, nextYear), ErrNotAllowed)
	wantError(t, b.terminal(Reception).Renew(ctx, foreigner, nextYear), ErrForeign)
	must(0, b.terminal(Reception).Renew(ctx, authority, time.Now())) // today still counts
	must(b.terminal(Reception).TopUp(ctx, 5))

	wantError(t, errorOf(b.terminalOf(foreigner, Reception).TopUp(ctx, 1)), ErrTerminalRefused)
	wantError(t, errorOf(b.terminal(Vehicle).exchange(ctx, true, message{insTopUp, withKm(sayTopUp, 99)})), ErrNotAllowed)
	wantError(t, errorOf(b.terminal(Vehicle).Refund(ctx)), ErrNotAllowed)
	wantError(t, errorOf(b.terminal(Reception).Trip(ctx, 1)), ErrNotAllowed)
	wantError(t, errorOf(b.terminal(Vehicle).Drive(ctx, 1)), applets.Refusal(swWrongState))
	posing := slices.Concat(b.terminal(Vehicle).identity.Certificate, make([]byte, nonceSize))
	wantError(t, errorOf(applets.Run(ctx, b, false, inBlocks(insHello, posing, apdu.OK))), applets.Refusal(swRefused))
	b.wantBalance(5)

	// These cards trust our terminals, so it is the terminal that has to notice.
	genuine := b.card.state.Certificate
	b.card.state.Certificate = must(foreigner.CertifyCard(&b.card.key.PublicKey, nextYear))
	wantError(t, errorOf(b.terminal(Vehicle).Trip(ctx, 1)), ErrForeign)
	b.card.state.Certificate, b.card.key = genuine, terminalKey
	wantError(t, errorOf(b.terminal(Vehicle).Trip(ctx, 1)), ErrForged)
}

func TestReplaysFail(t *testing.T) {
	b, ctx := newBench(t, nextYear), t.Context()
	b.commands = nil
	must(b.terminal(Reception).TopUp(ctx, 9))
	recorded := slices.Clone(b.commands)
	if got := b.card.Process(ctx, recorded[len(recorded)-1]); apdu.Response(got).Status() != swBadMessage {
		t.Errorf("in its own session: got %X", got)
	}
	must(b.terminal(Vehicle).Trip(ctx, 4))
	for _, command := range recorded {
		b.card.Process(ctx, command)
	}
	b.wantBalance(5)

	// A card that repeats its word, to drive for nothing.
	vehicle, first := b.terminal(Vehicle), []byte(nil)
	b.tamper = func(ctx context.Context, command []byte) []byte {
		if command[1] != insDeduct {
			return b.card.Process(ctx, command)
		} else if first == nil {
			first = b.card.Process(ctx, command)
		}
		return first
	}
	if leg, err := vehicle.Trip(ctx, 3); leg.Driven != 1 || !errors.Is(err, ErrForged) {
		t.Errorf("got %+v, %v", leg, err)
	}

	b.tamper = nil
	reception, old := b.terminal(Reception), b.card.state.Certificate
	must(0, reception.Renew(ctx, authority, nextYear.Add(day)))
	wantError(t, errorOf(reception.run(ctx, false, inBlocks(insRenew, old, swMore))), applets.Refusal(swWrongData))
}

func TestBalanceFollowsTheModel(t *testing.T) {
	must(0, flag.Set("rapid.seed", "7"))
	must(0, flag.Set("rapid.checks", "20"))
	b, ctx, balance := newBench(t, nextYear), t.Context(), uint64(0)
	rapid.Check(t, func(r *rapid.T) {
		add := rapid.SampledFrom([]uint32{0, 1, 3, math.MaxUint32 - 1, math.MaxUint32}).Draw(r, "add")
		if _, err := b.terminal(Reception).TopUp(ctx, add); balance+uint64(add) > math.MaxUint32 {
			wantError(t, err, ErrOverflow)
			wantError(t, errorOf(b.terminal(Reception).exchange(ctx, true, message{insTopUp, withKm(sayTopUp, uint32(balance)+add)})), applets.Refusal(swWrongData))
		} else {
			balance += uint64(add)
		}
		km := rapid.Uint64Range(1, 4).Draw(r, "km")
		if leg, err := b.terminal(Vehicle).Trip(ctx, int(km)); uint64(leg.Driven) != min(km, balance) || errors.Is(err, ErrNoBalance) != (km > balance) {
			t.Errorf("%d km of %d: got %+v, %v", km, balance, leg, err)
		}
		balance -= min(km, balance)
		if b.wantBalance(uint32(balance)); rapid.IntRange(0, 2).Draw(r, "refund") == 0 {
			balance -= uint64(must(b.terminal(Reception).Refund(ctx)))
		}
	})
}

// The card is pulled in each command of a whole life: while it writes, and just after.
func TestPulledAtEveryCommand(t *testing.T) {
	const commands = 5 + 8 + 10 + 8
	for pull := range 2 * commands {
		b, left := newBench(t, time.Time{}), pull/2
		b.tamper = func(ctx context.Context, command []byte) []byte {
			if left--; left >= 0 {
				return b.card.Process(ctx, command)
			}
			ctx, cut := context.WithCancel(ctx)
			defer cut()
			if pull%2 == 0 {
				cut()
			}
			b.card.Process(ctx, command)
			return nil
		}
		ctx := t.Context()
		err := Personalise(ctx, b, authority, nextYear)
		for _, step := range []func() error{
			func() error { return errorOf(b.terminal(Reception).TopUp(ctx, 0x10001)) },
			func() error { return errorOf(b.terminal(Vehicle).Trip(ctx, 2)) },
			func() error { return errorOf(b.terminal(Reception).Refund(ctx)) },
		} {
			if err == nil {
				err = step()
			}
		}
		wantError(t, err, scenario.CodeCardLost)
		written, want := pull/2+pull%2, uint32(0) // how many commands took effect
		for _, change := range [][2]uint32{{13, 0x10001}, {21, 0x10000}, {22, 0xFFFF}, {31, 0}} {
			if written >= int(change[0]) {
				want = change[1]
			}
		}
		if b.card, b.tamper = must(OpenCard(b.path)), nil; written < 5 {
			must(0, Personalise(ctx, b, authority, nextYear))
		}
		b.wantBalance(want)
	}
}

// testdata holds a card as the first release wrote it.
func TestStoredCardOpens(t *testing.T) {
	if card := must(OpenCard("testdata/format1.json")); card.state.Balance != 88 || card.key == nil {
		t.Errorf("got %+v", card.state)
	}
}

func FuzzCard(f *testing.F) {
	f.Add([]byte{0, insTopUp, 0, 0, 1, 0})
	path := filepath.Join(f.TempDir(), "card.json")
	card := must(OpenCard(path))
	must(0, Personalise(f.Context(), applets.Direct(card.Process), authority, nextYear))
	f.Fuzz(func(t *testing.T, command []byte) {
		card.role, card.session, card.temporary = Reception, &session{key: make([]byte, aesKeySize)}, make([]byte, aesKeySize)
		if len(card.Process(t.Context(), command)) < 2 || card.state.Balance != 0 {
			t.Errorf("the balance is %d", card.state.Balance)
		}
	})
}
