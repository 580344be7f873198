package agent

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"apdugate/agent/api"
	"apdugate/drivers"
)

// firstLook bounds how long the start waits for drivers to say what they have,
// so that the first status usually lists the cards that are there.
const firstLook = 2 * time.Second

// hardware is what the drivers have reported.
type hardware struct {
	mu      sync.Mutex
	readers map[string]drivers.Field // nil for one without
	faults  map[int]string           // by the driver's index
	// readerFaults is by name.
	readerFaults map[string]string
}

func (h *hardware) change(edit func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.readers == nil {
		h.readers = map[string]drivers.Field{}
		h.faults = map[int]string{}
		h.readerFaults = map[string]string{}
	}
	edit()
}

func (h *hardware) readerNames() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Sorted(maps.Keys(h.readers))
}

func (h *hardware) fieldOf(reader string) (field drivers.Field, attached bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	field, attached = h.readers[reader]
	return field, attached
}

func (h *hardware) faultOf(reader string) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.readerFaults[reader]
}

func (h *hardware) faultTexts() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Sorted(maps.Values(h.faults))
}

// watchReaders starts the drivers and waits for their first look.
func (a *Agent) watchReaders(ctx context.Context, workers *sync.WaitGroup) {
	patience, cancel := context.WithTimeout(ctx, firstLook)
	defer cancel()
	var watches []*watch
	for i, driver := range a.options.Drivers {
		w := &watch{agent: a, index: i, looked: make(chan []<-chan struct{}, 1)}
		watches = append(watches, w)
		workers.Go(func() {
			driver.Watch(ctx, func(event drivers.Event) {
				if ctx.Err() == nil { // a driver lets go of its readers when it stops
					w.handle(event)
				}
			})
		})
	}
	for _, w := range watches {
		w.awaitFirstLook(patience)
	}
}

// watch follows one driver.
type watch struct {
	agent *Agent
	index int
	// looked gets the cards of the first look, each as a channel that is closed once its type is known.
	looked     chan []<-chan struct{}
	firstCards []<-chan struct{}
	hasLooked  bool
}

func (w *watch) handle(event drivers.Event) {
	a, h := w.agent, &w.agent.hardware
	defer a.refreshStatus()
	switch event.Kind {
	case drivers.ReaderAttached:
		h.change(func() { h.readers[event.Reader] = event.Field })
		w.tell(api.ReaderConnected, event.Reader)
	case drivers.ReaderDetached:
		h.change(func() { delete(h.readers, event.Reader) })
		w.clearFault(event.Reader)
		if w.tell(api.ReaderDisconnected, event.Reader); event.Err != nil {
			a.log.Warn("a reader was dropped", "reader", event.Reader, "error", event.Err)
		}
	case drivers.CardInserted:
		if identified := a.engine.Insert(event.Reader, event.Card); !w.hasLooked {
			w.firstCards = append(w.firstCards, identified)
		}
	case drivers.CardRemoved:
		a.engine.Remove(event.Reader)
	case drivers.ReaderFault:
		h.change(func() { h.readerFaults[event.Reader] = event.Err.Error() })
		a.engine.SetFaulty(event.Reader, true)
		a.log.Warn("a reader does not work", "reader", event.Reader, "error", event.Err)
	case drivers.ReaderRecovered:
		w.clearFault(event.Reader)
		a.log.Info("a reader works again", "reader", event.Reader)
	case drivers.Ready:
		h.change(func() { delete(h.faults, w.index) })
		w.endFirstLook()
	case drivers.Fault:
		h.change(func() { h.faults[w.index] = event.Err.Error() })
		a.log.Warn("a reader driver cannot work; trying again", "error", event.Err)
		w.endFirstLook()
	}
}

func (w *watch) clearFault(reader string) {
	h := &w.agent.hardware
	h.change(func() { delete(h.readerFaults, reader) })
	w.agent.engine.SetFaulty(reader, false)
}

func (w *watch) tell(topic api.EventTopic, reader string) {
	w.agent.emit(topic, api.Parameters{Reader: reader})
	w.agent.log.Info("event", "topic", topic, "reader", reader)
}

func (w *watch) endFirstLook() {
	if !w.hasLooked {
		w.hasLooked = true
		w.looked <- w.firstCards
	}
}

func (w *watch) awaitFirstLook(ctx context.Context) {
	var cards []<-chan struct{}
	select {
	case cards = <-w.looked:
	case <-ctx.Done():
	}
	for _, identified := range cards {
		select {
		case <-identified:
		case <-ctx.Done():
		}
	}
}
