package firmware_test

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"

	"apdugate/firmware"
)

// sdCard is a disk that keeps, through a power cut, only what was synced and whatever else it likes.
type sdCard struct {
	names, syncedNames map[string]*content
	// unsynced holds the changes of names since the last sync.
	unsynced []func(map[string]*content)
	// before is called ahead of each operation that changes anything.
	before func(operation string) error
}

type content struct {
	card         *sdCard
	data, synced []byte
}

func newSDCard() *sdCard {
	return &sdCard{names: map[string]*content{}, syncedNames: map[string]*content{}, before: func(string) error { return nil }}
}

func (c *sdCard) change(operation string, apply func(map[string]*content)) error {
	if err := c.before(operation); err != nil {
		return err
	}
	apply(c.names)
	c.unsynced = append(c.unsynced, apply)
	return nil
}

func (c *sdCard) Open(name string) (io.ReadCloser, error) {
	if c.names[name] == nil {
		return nil, fs.ErrNotExist
	}
	return io.NopCloser(bytes.NewReader(c.names[name].data)), nil
}

func (c *sdCard) Create(name string, _ fs.FileMode) (firmware.File, error) {
	file := &content{card: c}
	return file, c.change("create", func(names map[string]*content) { names[name] = file })
}

func (c *sdCard) Rename(from, to string) error {
	file := c.names[from]
	if file == nil {
		return fs.ErrNotExist
	}
	return c.change("rename", func(names map[string]*content) {
		names[to] = file
		delete(names, from)
	})
}

func (c *sdCard) Remove(name string) error {
	return c.change("remove", func(names map[string]*content) { delete(names, name) })
}

func (c *sdCard) Sync() error {
	err := c.before("sync")
	if err == nil {
		c.syncedNames, c.unsynced = maps.Clone(c.names), nil
	}
	return err
}

func (f *content) Write(data []byte) (int, error) {
	if err := f.card.before("write"); err != nil {
		return 0, err
	}
	f.data = append(f.data, data...)
	return len(data), nil
}

func (f *content) Sync() error {
	err := f.card.before("sync")
	if err == nil {
		f.synced = f.data
	}
	return err
}

func (*content) Close() error { return nil }

// afterPowerCut returns the card with those of the unsynced changes of names whose bit is set in kept.
func (c *sdCard) afterPowerCut(kept int) *sdCard {
	after, names := newSDCard(), maps.Clone(c.syncedNames)
	for i, apply := range c.unsynced {
		if kept>>i&1 == 1 {
			apply(names)
		}
	}
	for name, file := range names {
		after.names[name] = &content{card: after, data: slices.Clone(file.synced), synced: slices.Clone(file.synced)}
	}
	after.syncedNames = maps.Clone(after.names)
	return after
}

// life is every kind of change that a gateway goes through.
func life(m *machine) {
	m.update(1, "1.1", "good")
	m.update(2, "1.2", "good")
	m.update(3, "1.3", "crashes")
	m.update(4, "1.4", "good")
	must(0, m.updater.RollBack(m.t.Context(), "by hand"))
	must(0, m.updater.Store.Adopt(firmware.Package{Version: "1.5"}))
}

// finishOrders starts the updater as a boot does. A cut may have left the last
// order in the inbox: whole, without its program, or not at all.
func finishOrders(m *machine, home firmware.Home, variant int) {
	if state := m.state(); state.Highest > 0 && variant%3 > 0 {
		content := program(fmt.Sprint("1.", state.Highest), "good")
		manifest := manifestOf(state.Highest, content)
		must(0, home.AgentInbox().Put(must(firmware.Sign(manifest, key)), manifest.Programs[0], bytes.NewReader(content)))
		if variant%3 == 2 {
			must(0, home.AgentInbox().Folder.Remove("program"))
		}
	}
	if must(0, m.updater.Work(m.t.Context(), home)); home.AgentInbox().IsFull() {
		m.t.Fatal("the order would start the updater for ever")
	}
}

func TestPowerCutAtEveryFileOperation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		card := newSDCard()
		m := newMachine(t, card)
		type cut struct {
			card *sdCard
			// highest is what the updater had reported as done.
			highest uint64
		}
		var cuts []cut
		card.before = func(string) error {
			for kept := range 1 << len(card.unsynced) {
				cuts = append(cuts, cut{card.afterPowerCut(kept), must(firmware.Store{Disk: card.afterPowerCut(0)}.Load()).Highest})
			}
			return nil
		}
		life(m)

		seen, home := map[string]bool{}, newHome(t)
		for i, c := range cuts {
			after := &machine{t: t, disk: c.card}
			updater := *m.updater
			updater.Store, updater.Gateway, after.updater = firmware.Store{Disk: c.card}, after, &updater
			after.boot() // which fails on a damaged state or slot
			if proven, damage := updater.Store.Choose(true); damage != nil || proven != "" && bytes.Contains(c.card.names[proven].data, []byte("crashes")) {
				t.Fatalf("the updater would run from %q: %v", proven, damage)
			}
			finishOrders(after, home, i)
			if after.wantRunning(after.version); after.behaviour != "good" || after.state().Highest < c.highest {
				t.Fatalf("%s runs and %s, and the state is %+v", after.version, after.behaviour, after.state())
			}
			if after.state().Current.Slot != "" {
				must(0, updater.RollBack(t.Context(), "by hand"))
			}
			seen[after.state().Package.Version+fmt.Sprint(" ", after.state().Highest)] = true
			after.update(9, "2.0", "good")
			after.wantRunning("2.0")
		}
		if len(cuts) < 200 || len(seen) != 6 {
			t.Errorf("%d cuts led to %v", len(cuts), seen)
		}
		t.Log(len(cuts), "power cuts")
	})
}

func TestDiskFullAtEveryWrite(t *testing.T) {
	for allowed, finished := 0, false; !finished; allowed++ {
		synctest.Test(t, func(t *testing.T) {
			card := newSDCard()
			m := newMachine(t, card)
			m.update(1, "1.1", "good")
			left := allowed
			card.before = func(operation string) error {
				if operation == "write" {
					if left--; left < 0 {
						return syscall.ENOSPC
					}
				}
				return nil
			}
			if err := m.install(2, program("1.2", "crashes")); err != nil {
				if wantError(t, err, "the disk is full"); m.starts != 2 || card.names["staging"] != nil {
					t.Errorf("after %d writes: the gateway was restarted, or a file was left", allowed)
				}
			}
			must(0, m.updater.Settle(t.Context())) // going back needs no room
			m.wantRunning("1.1")
			finished = left >= 0
		})
	}
}
