// Package readers follows the drivers. It knows which readers there are and which do not work,
// and hands their cards to the session engine.
package readers

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"apdugate/agent/internal/news"
	"apdugate/drivers"
)

// firstLook bounds how long the start waits for drivers to say what they have,
// so that the first status usually lists the cards that are there.
const firstLook = 2 * time.Second

// Cards takes the cards over.
type Cards interface {
	Insert(reader string, card drivers.Card) (identified <-chan struct{})
	Remove(reader string)
	SetFaulty(reader string, faulty bool)
}

// Readers is what the drivers have reported. It is safe for concurrent use.
type Readers struct {
	cards Cards
	news  news.Teller
	log   *slog.Logger

	mu           sync.Mutex
	fields       map[string]drivers.Field // of each reader, nil for one without
	readerFaults map[string]string
	driverFaults map[*follower]string
}

// New returns one without readers.
func New(cards Cards, teller news.Teller, log *slog.Logger) *Readers {
	return &Readers{
		cards:        cards,
		news:         teller,
		log:          log,
		fields:       map[string]drivers.Field{},
		readerFaults: map[string]string{},
		driverFaults: map[*follower]string{},
	}
}

// Start runs the drivers until ctx ends, and returns after their first look.
func (r *Readers) Start(ctx context.Context, all []drivers.Driver, workers *sync.WaitGroup) {
	patience, cancel := context.WithTimeout(ctx, firstLook)
	defer cancel()
	var followers []*follower
	for _, driver := range all {
		f := newFollower(r)
		followers = append(followers, f)
		workers.Go(func() { f.follow(ctx, driver) })
	}
	for _, f := range followers {
		f.awaitFirstLook(patience)
	}
}

// Names lists the readers in order.
func (r *Readers) Names() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Sorted(maps.Keys(r.fields))
}

// FieldOf returns nil for a reader whose radio cannot be steered.
func (r *Readers) FieldOf(reader string) (field drivers.Field, attached bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	field, attached = r.fields[reader]
	return field, attached
}

// FaultOf is empty for a reader that works.
func (r *Readers) FaultOf(reader string) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.readerFaults[reader]
}

// DriverFaults says why drivers cannot work.
func (r *Readers) DriverFaults() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Sorted(maps.Values(r.driverFaults))
}

func (r *Readers) change(edit func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	edit()
}
