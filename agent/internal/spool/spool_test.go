package spool_test

import (
	"bytes"
	"context"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/internal/spool"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// run is one life of a gateway, with a link that delivers only when told to.
type run struct {
	*spool.Spool
	folder  string
	stop    func()
	pending []func()
	got     []string
	failed  atomic.Int32
}

func start(t *testing.T, folder string) *run {
	r := &run{folder: folder}
	r.Spool = spool.Open(spool.Config{
		Folder: folder, Failed: func(error) { r.failed.Add(1) }, Dropped: func(count int) { r.Add(fmt.Append(nil, "dropped ", count)) },
		Send: func(event []byte, delivered func()) {
			r.pending = append(r.pending, func() { r.got = append(r.got, string(event)); delivered() })
		},
	})
	ctx, stop := context.WithCancel(t.Context())
	go r.Run(ctx)
	r.stop = func() { stop(); synctest.Wait() }
	t.Cleanup(r.stop)
	return r
}

func (r *run) add(from, to int) {
	for i := from; i <= to; i++ {
		r.Add(fmt.Append(nil, i))
	}
	synctest.Wait()
}

func (r *run) deliver(most int) string {
	for ; most > 0 && len(r.pending) > 0; most-- {
		next := r.pending[0]
		r.pending = r.pending[1:]
		next()
	}
	synctest.Wait()
	return strings.Join(r.got, " ")
}

func (r *run) file() []byte {
	content, _ := os.ReadFile(filepath.Join(r.folder, "events-1.spool"))
	return content
}

// afterKill returns what a new run delivers from such a file.
func afterKill(t *testing.T, content []byte) string {
	folder := t.TempDir()
	must(0, os.WriteFile(filepath.Join(folder, "events-1.spool"), content, 0o600))
	r := start(t, folder)
	defer r.stop()
	r.Add([]byte("boot"))
	got := r.deliver(math.MaxInt)
	if r.file() != nil {
		t.Error("the file has stayed")
	}
	return got
}

func TestOnlyWhatCannotBeDeliveredIsWritten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, filepath.Join(t.TempDir(), "state"))
		for i := range 5 {
			r.add(i, i)
			time.Sleep(900 * time.Millisecond)
			r.deliver(1)
		}
		if _, err := os.Stat(r.folder); err == nil {
			t.Error("a healthy link made it write")
		}
		r.add(5, 6)
		time.Sleep(1100 * time.Millisecond) // the link stalls
		synctest.Wait()
		r.SetAway(true)
		if r.add(7, 7); afterKill(t, r.file()) != "5 6 7 boot" {
			t.Errorf("the file holds:\n%s", r.file())
		}
		r.SetAway(false)
		r.deliver(2)
		r.add(8, 8)
		if r.stop(); afterKill(t, r.file()) != "7 8 boot" {
			t.Errorf("after a stop the file holds:\n%s", r.file())
		}
	})
}

func TestTornAtEveryByte(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// This is format 1, which every later release has to open.
		stored := must(os.ReadFile("testdata/events-1.spool"))
		r := start(t, t.TempDir())
		r.SetAway(true)
		if r.add(1, 3); !bytes.Equal(r.file(), stored) {
			t.Errorf("the file holds:\n%s", r.file())
		}
		for size := bytes.IndexByte(stored, '\n') + 1; size <= len(stored); size++ {
			want := "1 2 3 "[:2*(bytes.Count(stored[:size], []byte("\n"))-1)] + "boot"
			if stored[size-1] != '\n' {
				want += " dropped 1"
			}
			if got := afterKill(t, stored[:size]); got != want {
				t.Errorf("with %d bytes: got %s", size, got)
			}
		}
		if got := afterKill(t, append(bytes.Replace(stored, []byte(" 2\n"), []byte(" 9\n"), 1), make([]byte, 4096)...)); got != "1 3 boot dropped 2" {
			t.Errorf("with a changed line, and a block of zeros: got %s", got)
		}
	})
}

func TestBoundedAndCountsWhatItDrops(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const total = 5*spool.Capacity + 500
		r := start(t, t.TempDir())
		r.SetAway(true)
		for from := 1; from < total; from += 20 {
			if r.add(from, from+19); bytes.Count(r.file(), []byte("\n")) > 2*spool.Capacity+1 {
				t.Fatal("the file grows without bound")
			}
		}
		killed := afterKill(t, r.file())
		r.Add([]byte("boot"))
		got := r.deliver(math.MaxInt)
		if want := fmt.Sprintf(" %d boot dropped %d", total, total+1-spool.Capacity); !strings.HasSuffix(got, want) || len(r.got) != spool.Capacity+1 || killed != got {
			t.Errorf("it ends in %s, and after a kill in %s", got[len(got)-40:], killed[len(killed)-40:])
		}
	})
}

func TestBrokenDiskLosesNothingWhileItRuns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		obstacle := filepath.Join(t.TempDir(), "state")
		r := start(t, obstacle)
		must(0, os.WriteFile(obstacle, nil, 0o600))
		r.SetAway(true)
		r.add(1, 2)
		time.Sleep(time.Hour + time.Second)
		must(0, os.Remove(obstacle))
		time.Sleep(time.Minute)
		if r.failed.Load() != 1 || afterKill(t, r.file()) != "1 2 boot" || r.deliver(9) != "1 2" {
			t.Errorf("%d complaints, and the file holds:\n%s", r.failed.Load(), r.file())
		}
	})
}
