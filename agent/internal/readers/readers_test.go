package readers_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/internal/news"
	"apdugate/agent/internal/news/newstest"
	"apdugate/agent/internal/readers"
	"apdugate/drivers"
)

// scripted is a driver that reports what it is sent.
type scripted chan drivers.Event

func (s scripted) Watch(ctx context.Context, report func(drivers.Event)) {
	for {
		select {
		case event := <-s:
			report(event)
		case <-ctx.Done():
			report(drivers.Event{Kind: drivers.ReaderDetached, Reader: "a"})
			return
		}
	}
}

// muteCards are never identified.
type muteCards struct{ faulty map[string]bool }

func (muteCards) Insert(string, drivers.Card) <-chan struct{} { return nil }
func (muteCards) Remove(string)                               {}
func (c muteCards) SetFaulty(reader string, faulty bool)      { c.faulty[reader] = faulty }

func TestFaultsComeAndGoAndAMuteCardDoesNotHoldUpTheStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var told newstest.Recorder
		cards := muteCards{map[string]bool{}}
		r := readers.New(cards, &told, slog.New(slog.DiscardHandler))
		driver := make(scripted, 8)
		driver <- drivers.Event{Kind: drivers.ReaderAttached, Reader: "b"}
		driver <- drivers.Event{Kind: drivers.ReaderAttached, Reader: "a"}
		driver <- drivers.Event{Kind: drivers.CardInserted, Reader: "a"}
		driver <- drivers.Event{Kind: drivers.Ready}
		ctx, stop := context.WithCancel(t.Context())
		var workers sync.WaitGroup
		began := time.Now()
		r.Start(ctx, []drivers.Driver{driver}, &workers)
		if waited := time.Since(began); waited != 2*time.Second {
			t.Errorf("the start took %v", waited)
		}
		for _, step := range []struct {
			event drivers.Event
			want  string
		}{
			{drivers.Event{Kind: drivers.ReaderFault, Reader: "b", Err: errors.New("stuck")}, `[a b] "stuck" true []`},
			{drivers.Event{Kind: drivers.Fault, Err: errors.New("no pcscd")}, `[a b] "stuck" true [no pcscd]`},
			{drivers.Event{Kind: drivers.ReaderDetached, Reader: "b"}, `[a] "" false [no pcscd]`},
			{drivers.Event{Kind: drivers.Ready}, `[a] "" false []`},
		} {
			driver <- step.event
			synctest.Wait()
			if got := fmt.Sprintf("%v %q %t %v", r.Names(), r.FaultOf("b"), cards.faulty["b"], r.DriverFaults()); got != step.want {
				t.Errorf("got %s, want %s", got, step.want)
			}
		}
		stop()
		workers.Wait()
		want := []news.Reader{{Name: "b", Attached: true}, {Name: "a", Attached: true}, {Name: "b"}}
		if got := newstest.All[news.Reader](&told); !slices.Equal(got, want) {
			t.Errorf("the news is %v", got)
		}
	})
}
