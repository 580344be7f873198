package pins

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/warthog618/go-gpiocdev/uapi"
	"golang.org/x/sys/unix"
	"periph.io/x/conn/v3/gpio"
)

// consumer is what gpioinfo shows for our lines.
const consumer = "apdugate"

// kernel uses only the library's system calls. Its own wait for edges spins once a chip is unplugged.
type kernel struct{}

func (kernel) chips() (chips []chip, unreadable error) {
	paths, _ := filepath.Glob("/dev/gpiochip*") // the pattern is good
	for _, path := range paths {
		found, err := readChip(path)
		switch {
		case errors.Is(err, fs.ErrNotExist): // it has just gone
		case errors.Is(err, fs.ErrPermission):
			const fix = `the user has to be in the group "gpio", and udev has to give the device to that group`
			unreadable = cmp.Or(unreadable, fmt.Errorf("%s may not be opened; %s", path, fix))
		case err != nil:
			unreadable = cmp.Or(unreadable, fmt.Errorf("%s cannot be read: %w", path, err))
		// Raspberry Pi OS links gpiochip4 to gpiochip0.
		case !slices.ContainsFunc(chips, func(c chip) bool { return c.name == found.name }):
			chips = append(chips, found)
		}
	}
	return chips, unreadable
}

func readChip(path string) (chip, error) {
	device, err := os.Open(path)
	if err != nil {
		return chip{}, err
	}
	defer device.Close()
	info, err := uapi.GetChipInfo(device.Fd())
	if err != nil {
		return chip{}, err
	}
	found := chip{name: uapi.BytesToString(info.Name[:]), label: uapi.BytesToString(info.Label[:])}
	for offset := range int(info.Lines) {
		raw, err := uapi.GetLineInfo(device.Fd(), offset)
		if err != nil {
			return chip{}, err
		}
		described := lineInfo{name: uapi.BytesToString(raw.Name[:])}
		if raw.Flags.IsUsed() {
			described.holder = cmp.Or(uapi.BytesToString(raw.Consumer[:]), "the kernel")
		}
		found.lines = append(found.lines, described)
	}
	return found, nil
}

func (kernel) claim(at place, as use) (line, error) {
	device, err := os.Open(filepath.Join("/dev", at.chip.name))
	if err != nil {
		return nil, err
	}
	defer device.Close()
	request := uapi.LineRequest{Lines: 1, Config: as.config()}
	request.Offsets[0] = uint32(at.offset)
	copy(request.Consumer[:], consumer)
	err = uapi.GetLine(device.Fd(), &request)
	if err != nil && as.edge != gpio.NoEdge { // many expanders have no interrupt
		as.edge = gpio.NoEdge
		request.Config = as.config()
		err = uapi.GetLine(device.Fd(), &request)
	}
	if err != nil {
		return nil, err
	}
	descriptor := uintptr(request.Fd)
	// Without this, Go's poller would not take it, and no deadline would hold.
	err = unix.SetNonblock(int(request.Fd), true)
	claimed := kernelLine{os.NewFile(descriptor, at.chip.name), descriptor}
	if err != nil {
		claimed.release()
		return nil, err
	}
	return claimed, nil
}

var (
	pullFlags = map[gpio.Pull]uapi.LineFlag{
		gpio.Float:    uapi.LineFlagBiasDisabled,
		gpio.PullDown: uapi.LineFlagBiasPullDown,
		gpio.PullUp:   uapi.LineFlagBiasPullUp,
	}
	edgeFlags = map[gpio.Edge]uapi.LineFlag{
		gpio.RisingEdge:  uapi.LineFlagEdgeRising,
		gpio.FallingEdge: uapi.LineFlagEdgeFalling,
		gpio.BothEdges:   uapi.LineFlagEdgeRising | uapi.LineFlagEdgeFalling,
	}
)

func (u use) config() uapi.LineConfig {
	if !u.output {
		return uapi.LineConfig{Flags: uapi.LineFlagInput | pullFlags[u.pull] | edgeFlags[u.edge]}
	}
	config := uapi.LineConfig{Flags: uapi.LineFlagOutput}
	config.AddAttribute(uapi.LineConfigAttribute{Attr: uapi.OutputValues(bitOf(u.level)).Encode(), Mask: 1})
	return config
}

func bitOf(level gpio.Level) uapi.LineBitmap {
	if level == gpio.High {
		return 1
	}
	return 0
}

type kernelLine struct {
	events     *os.File
	descriptor uintptr
}

func (l kernelLine) set(level gpio.Level) error {
	return uapi.SetLineValues(l.descriptor, uapi.LineValues{Mask: 1, Bits: bitOf(level)})
}

func (l kernelLine) get() (gpio.Level, error) {
	values := uapi.LineValues{Mask: 1}
	err := uapi.GetLineValues(l.descriptor, &values)
	return values.Get(0) == 1, err
}

// awaitEdge uses up all edges that the kernel has kept, which are 16 of 48 bytes at most.
func (l kernelLine) awaitEdge(timeout time.Duration) bool {
	if l.events.SetReadDeadline(time.Now().Add(timeout)) != nil {
		return false
	}
	var events [16 * 48]byte
	n, _ := l.events.Read(events[:])
	return n > 0
}

func (l kernelLine) release() { l.events.Close() }
