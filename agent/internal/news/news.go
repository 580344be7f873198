// Package news is how the gateway's parts say what has happened, without knowing who listens.
// The listeners are the packages under report. No item holds card data.
package news

import (
	"sync/atomic"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/session"
	"apdugate/scenario"
)

// Item is one of this package's types.
type Item interface{ isItem() }

// Teller takes news. It never blocks.
type Teller interface{ Tell(Item) }

// Listener hears all news, in the teller's goroutine and perhaps under its locks.
// So it must neither block nor call any part.
type Listener interface{ Hear(Item) }

// Feed passes news on to its listeners. The zero value has none.
type Feed struct{ listeners atomic.Pointer[[]Listener] }

// SetListeners says who hears the news from now on, and in which order.
func (f *Feed) SetListeners(listeners ...Listener) { f.listeners.Store(&listeners) }

// Tell implements [Teller].
func (f *Feed) Tell(item Item) {
	listeners := f.listeners.Load()
	if listeners == nil {
		return
	}
	for _, listener := range *listeners {
		listener.Hear(item)
	}
}

// Started says that the gateway is up.
type Started struct{ Version string }

// Changed says that something in the status has changed, for which there is no item of its own.
type Changed struct{}

// Card is something that has happened to a card.
type Card session.Event

// Step is a step of a scenario.
type Step session.Progress

// Reader is one that has come or gone.
type Reader struct {
	Name     string
	Attached bool
}

// Answered is a request that has got its reply.
type Answered struct {
	Client string
	// Op is empty for a request that could not be read.
	Op      api.Op
	Code    scenario.Code
	Message string
	Took    time.Duration
	// Counter is that of a scenario with a good signature.
	Counter *int
}

// Maintenance is a technician's action that the fleet is told of.
type Maintenance struct {
	Topic api.EventTopic
	User  string
	Card  session.CardView
	// SessionID is that of a session which was ended.
	SessionID string
}

// Link holds the URL of the broker that has been reached, or else why there is none any more.
type Link struct {
	URL string
	Err error
}

// Update is how an update stands.
type Update api.UpdateState

// Lights holds the warning about LEDs that cannot be switched, which is empty once they work again.
type Lights struct{ Warning string }

// Event is one that is on its way to the broker.
type Event api.Event

// Dropped counts messages that will never reach the broker.
type Dropped struct{ Count int }

func (Started) isItem()     {}
func (Changed) isItem()     {}
func (Card) isItem()        {}
func (Step) isItem()        {}
func (Reader) isItem()      {}
func (Answered) isItem()    {}
func (Maintenance) isItem() {}
func (Link) isItem()        {}
func (Update) isItem()      {}
func (Lights) isItem()      {}
func (Event) isItem()       {}
func (Dropped) isItem()     {}
