package pins

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// chip is a GPIO controller as the kernel describes it.
type chip struct {
	name  string // as in "gpiochip0"
	label string
	lines []lineInfo
}

type lineInfo struct {
	name string
	// holder is empty while the line is free.
	holder string
}

// place is where a line is.
type place struct {
	chip   chip
	offset int
}

func (p place) info() lineInfo { return p.chip.lines[p.offset] }

// headerLabels name the chips behind the header of a Pi 5, a Pi 4 and all before.
// The number of their device differs from kernel to kernel.
var headerLabels = []string{"pinctrl-rp1", "pinctrl-bcm2711", "pinctrl-bcm2835"}

// headerLines counts the GPIOs on a Pi's header. Those above run the board, and its SD card.
const headerLines = 28

// headerPositions has the position on the header of GPIO0, GPIO1 and so on.
var headerPositions = [headerLines]int{
	27, 28, 3, 5, 7, 29, 31, 26, 24, 21, 19, 23, 32, 33, 8, 10, 36, 11, 12, 35, 38, 40, 15, 16, 18, 22, 37, 13,
}

var (
	byNumber   = regexp.MustCompile(`^(?:GPIO|BCM|D)?[_.-]?(\d{1,3})$`)
	byPosition = regexp.MustCompile(`^(?:PIN|BOARD|J8:|P1[_-])(\d{1,2})$`)
	byChip     = regexp.MustCompile(`^(?:/DEV/)?(.+):(\d{1,4})$`)
	gpioName   = regexp.MustCompile(`^GPIO(\d{1,3})$`)
)

func tidy(name string) string { return strings.ToUpper(strings.Join(strings.Fields(name), "")) }

// lastNumber returns the number with which a match of the pattern ends.
func lastNumber(pattern *regexp.Regexp, name string) (number int, matches bool) {
	match := pattern.FindStringSubmatch(tidy(name))
	if match == nil {
		return 0, false
	}
	number, err := strconv.Atoi(match[len(match)-1])
	return number, err == nil
}

// Canonical turns each way to write a GPIO's number into one, as in "GPIO20".
func Canonical(name string) string {
	number, ok := lastNumber(byNumber, name)
	if position, isPosition := lastNumber(byPosition, name); isPosition {
		number = slices.Index(headerPositions[:], position)
		ok = number >= 0
	}
	if !ok {
		return tidy(name)
	}
	return "GPIO" + strconv.Itoa(number)
}

// locate finds a line by the name that the device tree gives it, or else by its number.
// unreadable says why chips are missing from the list, if any are.
func locate(name string, chips []chip, unreadable error) (place, error) {
	if len(chips) == 0 {
		return place{}, cmp.Or(unreadable, errNoChip)
	}
	if at, found := findOnNamedChip(name, chips); found {
		return at, nil
	}
	canonical := Canonical(name)
	number, isNumber := lastNumber(gpioName, canonical)
	header := slices.IndexFunc(chips, func(c chip) bool { return slices.Contains(headerLabels, c.label) })
	if header >= 0 {
		chips = slices.Concat(chips[header:header+1], chips[:header], chips[header+1:])
	} else if isNumber && unreadable != nil {
		// The header's chip may be among those, and an expander may use the same name.
		return place{}, unreadable
	}
	onHeader := header >= 0 && isNumber && number < headerLines
	if onHeader { // even where the header's line goes by its function, and an expander has one of this name
		chips = chips[:1]
	}
	for _, wanted := range []string{tidy(name), canonical} {
		if at, found := findByName(wanted, chips); found {
			return at, nil
		}
	}
	onOnlyChip := header < 0 && len(chips) == 1 && chips[0].countsByOffset()
	if isNumber && (onHeader || onOnlyChip) && number < len(chips[0].lines) {
		return place{chips[0], number}, nil
	}
	const fix = `write it like "GPIO20", or as a chip and a line like "gpiochip2:5", which gpioinfo lists`
	return place{}, cmp.Or(unreadable, fmt.Errorf("there is no pin %q; %s", name, fix))
}

// findOnNamedChip takes a chip's device or label, a colon and an offset.
func findOnNamedChip(name string, chips []chip) (place, bool) {
	offset, ok := lastNumber(byChip, name)
	if !ok {
		return place{}, false
	}
	wanted := byChip.FindStringSubmatch(tidy(name))[1]
	for _, c := range chips {
		if (wanted == tidy(c.name) || wanted == tidy(c.label)) && offset < len(c.lines) {
			return place{c, offset}, true
		}
	}
	return place{}, false
}

func findByName(wanted string, chips []chip) (place, bool) {
	for _, c := range chips {
		offset := slices.IndexFunc(c.lines, func(l lineInfo) bool { return tidy(l.name) == wanted })
		if offset >= 0 && wanted != "" {
			return place{c, offset}, true
		}
	}
	return place{}, false
}

// countsByOffset is false for a chip whose names follow another count, and for
// a Pi's inner chips, which may be there before the header's.
func (c chip) countsByOffset() bool {
	for offset, l := range c.lines {
		if number, ok := lastNumber(gpioName, l.name); ok && number != offset {
			return false
		}
	}
	return !strings.Contains(c.label, "brcm") && !strings.HasPrefix(c.label, "raspberrypi")
}
