package readers

import (
	"context"

	"apdugate/agent/internal/news"
	"apdugate/drivers"
)

// follower takes one driver's events.
type follower struct {
	readers *Readers
	// looked gets the cards of the first look, each as a channel that is closed once its type is known.
	looked     chan []<-chan struct{}
	firstCards []<-chan struct{}
	hasLooked  bool
}

func newFollower(r *Readers) *follower {
	return &follower{readers: r, looked: make(chan []<-chan struct{}, 1)}
}

func (f *follower) follow(ctx context.Context, driver drivers.Driver) {
	driver.Watch(ctx, func(event drivers.Event) {
		if ctx.Err() == nil { // a driver lets go of its readers when it stops
			f.handle(event)
		}
	})
}

func (f *follower) handle(event drivers.Event) {
	r := f.readers
	defer r.news.Tell(news.Changed{})
	switch event.Kind {
	case drivers.ReaderAttached:
		r.change(func() { r.fields[event.Reader] = event.Field })
		r.news.Tell(news.Reader{Name: event.Reader, Attached: true})
	case drivers.ReaderDetached:
		r.detach(event.Reader, event.Err)
	case drivers.CardInserted:
		identified := r.cards.Insert(event.Reader, event.Card)
		if !f.hasLooked {
			f.firstCards = append(f.firstCards, identified)
		}
	case drivers.CardRemoved:
		r.cards.Remove(event.Reader)
	case drivers.ReaderFault:
		r.change(func() { r.readerFaults[event.Reader] = event.Err.Error() })
		r.cards.SetFaulty(event.Reader, true)
		r.log.Warn("a reader does not work", "reader", event.Reader, "error", event.Err)
	case drivers.ReaderRecovered:
		r.clearFault(event.Reader)
		r.log.Info("a reader works again", "reader", event.Reader)
	case drivers.Ready:
		r.change(func() { delete(r.driverFaults, f) })
		f.endFirstLook()
	case drivers.Fault:
		r.change(func() { r.driverFaults[f] = event.Err.Error() })
		r.log.Warn("a reader driver cannot work; trying again", "error", event.Err)
		f.endFirstLook()
	}
}

func (r *Readers) detach(reader string, cause error) {
	r.change(func() { delete(r.fields, reader) })
	r.clearFault(reader)
	r.news.Tell(news.Reader{Name: reader})
	if cause != nil {
		r.log.Warn("a reader was dropped", "reader", reader, "error", cause)
	}
}

func (r *Readers) clearFault(reader string) {
	r.change(func() { delete(r.readerFaults, reader) })
	r.cards.SetFaulty(reader, false)
}

func (f *follower) endFirstLook() {
	if !f.hasLooked {
		f.hasLooked = true
		f.looked <- f.firstCards
	}
}

func (f *follower) awaitFirstLook(ctx context.Context) {
	var cards []<-chan struct{}
	select {
	case cards = <-f.looked:
	case <-ctx.Done():
	}
	for _, identified := range cards {
		select {
		case <-identified:
		case <-ctx.Done():
		}
	}
}
