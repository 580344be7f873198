package demo

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"apdugate/agent/sandbox"
	"apdugate/cmd/internal/transcript"
	"apdugate/drivers/sim"
	"apdugate/scenario"
)

type recorder struct{ strings.Builder }

func (r *recorder) Step(number int, _ string) { fmt.Fprintf(r, "%d. ", number) }
func (r *recorder) Line(text string)          { fmt.Fprintln(r, text) }

func (r *recorder) Exchanges(exchanges []transcript.Exchange) {
	for _, exchange := range exchanges {
		fmt.Fprintln(r, exchange.Status)
	}
}

const brokersView = `\S+/request/practice +\d+ bytes +eyJ.*\n\S+/reply/practice +\d+ bytes +eyJ.*\nsearched all \d\d+ messages.*\n.*\n`

func TestTheSearchFindsWhatIsNotSealed(t *testing.T) {
	for _, card := range []Card{EGK, Door, Carshare} {
		var out recorder
		d, err := start(t.Context(), &out, sandbox.Options{})
		if err != nil {
			t.Fatal(err)
		}
		_, err = d.Show(t.Context(), card)
		d.Close()
		if err == nil || !strings.HasSuffix(err.Error(), "could read: command, response, session id") {
			t.Errorf("%s: got %v after:\n%s", card, err, &out)
		}
	}
}

func TestTours(t *testing.T) {
	for card, want := range map[Card]string{
		EGK:      `^1. 9000\n9000\n9000\n2. refused with 4286: .*\n3. refused with 4115: .*\n4. refused with 4093: .*\n5. .*Value true\nrefused with 4287: .*\n.*Value false\n6. ` + brokersView + `$`,
		Door:     `^1. granted \[round trips: \d\]\n2. the door opens .*\n3. the door stays shut .*\n4. refused: .* \[round trips: 1\]\n5. refused: .*\n6. ` + brokersView + `$`,
		Carshare: `^1. personalised .*\n2. the balance is 20 km .*\n3. drove 12 km .*\n4. refused: .*\n5. refused: .*\n6. drove 8 km, then refused: .*\n7. ` + brokersView + `$`,
	} {
		t.Run(string(card), func(t *testing.T) {
			var out recorder
			d, err := Start(t.Context(), &out)
			if err != nil {
				t.Fatal(err)
			}
			lines, err := d.Show(t.Context(), card)
			if err != nil || !regexp.MustCompile(want).MatchString(out.String()) {
				t.Errorf("got %v after:\n%s", err, &out)
			}
			paths := regexp.MustCompile(`(?m)'(.*)'$`).FindAllStringSubmatch(strings.Join(lines, "\n"), -1)
			if len(paths) < 3 {
				t.Errorf("the lines name too few files: %q", lines)
			}
			for _, path := range paths {
				if _, err := os.Stat(path[1]); err != nil {
					t.Error(err)
				}
			}
			d.Close()
			for _, path := range paths {
				if _, err := os.Stat(path[1]); err == nil {
					t.Errorf("%s is left behind", path[1])
				}
			}
		})
	}
}

func TestTourStopsAtAStepThatFails(t *testing.T) {
	var out recorder
	broken := errors.New("broken")
	pass := func(context.Context) error { return nil }
	fail := func(context.Context) error { return broken }
	err := (&Demo{out: &out}).runSteps(t.Context(), []step{{"a", pass}, {"b", fail}, {"c", pass}})
	if !errors.Is(err, broken) || out.String() != "1. 2. " {
		t.Errorf("got %v after %q", err, &out)
	}
}

func TestOnlyTheRightRefusalIsTold(t *testing.T) {
	egk, err := sim.NewEGK()
	if err != nil {
		t.Fatal(err)
	}
	var out recorder
	tour := &egkTour{Demo: &Demo{out: &out, egk: &countingCard{Card: egk}}}
	session := &recordingSession{out: &out}
	for name, err := range map[string]error{
		"no refusal":      tour.wantRefusal(scenario.CodeLocked, func() error { return nil }),
		"another refusal": tour.wantRefusal(scenario.CodeLocked, func() error { return scenario.CodeSignature }),
		"the card was reached": tour.wantRefusal(scenario.CodeLocked, func() error {
			tour.egk.Process(t.Context(), []byte{0x00, 0x84, 0x00, 0x00, 0x08})
			return scenario.CodeLocked
		}),
		"the applet agreed":  session.conclude(nil, securityStatusNotSatisfied, ""),
		"the applet refused": session.conclude(securityStatusNotSatisfied, nil, "granted"),
	} {
		if err == nil {
			t.Errorf("%s, and the step passed", name)
		}
	}
	if out.Len() > 0 {
		t.Errorf("it told: %s", &out)
	}
}
