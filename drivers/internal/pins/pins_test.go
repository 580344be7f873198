package pins

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"periph.io/x/conn/v3/gpio"
)

// chipOf names the first lines of a chip.
func chipOf(name, label string, size int, names string) chip {
	c := chip{name: name, label: label, lines: make([]lineInfo, size)}
	for offset, name := range strings.Fields(names) {
		c.lines[offset].name = name
	}
	return c
}

var errRights = errors.New("may not be opened")

func TestLocate(t *testing.T) {
	const byFunction = "ID_SDA ID_SCL SDA1 SCL1 GPIO_GCLK GPIO5 GPIO6 SPI_CE1_N"
	var (
		pi3      = chipOf("gpiochip0", "pinctrl-bcm2835", 54, byFunction)
		firmware = chipOf("gpiochip1", "raspberrypi-exp-gpio", 8, "BT_ON WL_ON")
		inner    = chipOf("gpiochip10", "gpio-brcmstb@107d508500", 32, "")
		rp1      = chipOf("gpiochip15", "pinctrl-rp1", 54, "")
		expander = chipOf("gpiochip2", "mcp23017", 16, "GPIO5 relay")
		emulated = chipOf("gpiochip0", "9030000.pl061", 8, "GPIO17 GPIO27 GPIO22 GPIO2 GPIO3")
		unnamed  = chipOf("gpiochip0", "9030000.pl061", 8, "")
	)
	for _, c := range []struct {
		names      string
		chips      []chip
		unreadable error
		want       string
	}{
		{"GPIO4,gpio4, GPIO 4 ,GPIO_4,GPIO-04,GPIO\u00a04,BCM4,4,D4,pin 7,BOARD7,J8:7,P1_7,gpio_gclk",
			[]chip{firmware, pi3}, nil, "gpiochip0 4"},
		{"GPIO20,PIN38", []chip{inner, expander, rp1}, nil, "gpiochip15 20"},
		{"GPIO20", []chip{rp1}, errRights, "gpiochip15 20"},
		{"GPIO4,PIN7", []chip{chipOf("gpiochip3", "adapter", 8, "GPIO4"), pi3}, nil, "gpiochip0 4"},
		{"GPIO5", []chip{expander, pi3}, nil, "gpiochip0 5"},
		{"Relay,gpiochip2:1,/dev/gpiochip2:1,MCP23017:1", []chip{pi3, expander}, nil, "gpiochip2 1"},
		{"GPIO2,2,PIN3", []chip{emulated}, nil, "gpiochip0 3"},
		{"GPIO4", []chip{unnamed}, nil, "gpiochip0 4"},
		{"GPIO4,GPIO7", []chip{emulated}, nil, "there is no pin"},
		{"GPIO4", []chip{inner}, nil, "there is no pin"},
		{"GPIO4", []chip{firmware}, nil, "there is no pin"},
		{"GPIO4", []chip{unnamed, expander}, nil, "there is no pin"},
		{"GPIO8", []chip{unnamed}, nil, "there is no pin"},
		{"GPIO48,PIN1,PIN41,gpiochip0:54,gpiochip7:0,lamp, ", []chip{pi3}, nil, "there is no pin"},
		{"GPIO5,lamp", []chip{expander}, errRights, "may not be opened"},
		{"GPIO5", nil, errRights, "may not be opened"},
		{"GPIO5", nil, nil, "there is no GPIO chip"},
	} {
		for name := range strings.SplitSeq(c.names, ",") {
			at, err := locate(name, c.chips, c.unreadable)
			got := fmt.Sprint(at.chip.name, " ", at.offset)
			if err == nil && got != c.want || err != nil && !strings.HasPrefix(err.Error(), c.want) {
				t.Errorf("%q: got %s and %v, want %s", name, got, err, c.want)
			}
		}
	}
}

// board stands in for a kernel with one chip of one line.
type board struct {
	present    bool
	unreadable error
	holder     string
	level      gpio.Level
	claimed    *boardLine
	searches   int
}

type boardLine struct{ *board }

func (b *board) unplug() { *b = board{} }

func (b *board) chips() ([]chip, error) {
	b.searches++
	if !b.present || b.unreadable != nil {
		return nil, b.unreadable
	}
	return []chip{{name: "gpiochip0", lines: []lineInfo{{name: "GPIO17", holder: b.holder}}}}, nil
}

func (b *board) claim(_ place, as use) (line, error) {
	b.claimed = &boardLine{b}
	b.holder = "apdugate"
	if as.output {
		b.level = as.level
	}
	return b.claimed, nil
}

func (l *boardLine) get() (gpio.Level, error) {
	if l.claimed != l {
		return gpio.Low, errors.New("no such device")
	}
	return l.level, nil
}

func (l *boardLine) set(level gpio.Level) error {
	_, err := l.get()
	if err == nil {
		l.level = level
	}
	return err
}

func (l *boardLine) awaitEdge(time.Duration) bool { return l.claimed == l }

func (l *boardLine) release() {
	if l.claimed == l {
		l.claimed = nil
		l.holder = ""
	}
}

func TestOutputTakesItsLineWheneverItComes(t *testing.T) {
	b := &board{}
	pin := &Pin{name: "GPIO17", system: b}
	for _, step := range []struct {
		change func()
		want   string
	}{
		{func() {}, "there is no GPIO chip"},
		{func() { *b = board{present: true, unreadable: errRights} }, "may not be opened"},
		{func() { *b = board{present: true, holder: "gpioset"} }, `GPIO17 is in use by "gpioset"`},
		{func() { b.holder = "" }, "<nil>"},
		{func() { b.level = gpio.Low }, "<nil>"},
		{b.unplug, "there is no GPIO chip"},
		{func() { b.present = true }, "<nil>"},
		{func() { *b = board{present: true} }, "<nil>"}, // replugged between two uses
	} {
		step.change()
		err := pin.Out(gpio.High)
		if !strings.HasPrefix(fmt.Sprint(err), step.want) || b.level != (err == nil) {
			t.Fatalf("got %v and %v, want %s", err, b.level, step.want)
		}
		if checked := pin.Check(); fmt.Sprint(checked) != fmt.Sprint(err) {
			t.Errorf("Check says %v, and Out %v", checked, err)
		}
	}
	if pin.Close(); b.holder != "" {
		t.Error("the line is still claimed")
	}
}

func TestInputComesBackWithoutSearchingAllTheTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := &board{present: true}
		pin := &Pin{name: "GPIO17", system: b}
		if err := pin.In(gpio.PullUp, gpio.FallingEdge); err != nil || pin.Read() != gpio.Low {
			t.Fatalf("got %v", err)
		}
		b.unplug()
		for range 3000 {
			time.Sleep(time.Millisecond)
			if pin.Read() != gpio.High || pin.WaitForEdge(time.Second) {
				t.Fatal("a lost line signals")
			}
		}
		if b.searches > 3 {
			t.Errorf("%d searches in 3 s", b.searches)
		}
		b.present = true
		time.Sleep(reclaimEvery)
		if pin.Read() != gpio.Low || !pin.WaitForEdge(time.Second) {
			t.Error("the line was not claimed again")
		}
	})
}
