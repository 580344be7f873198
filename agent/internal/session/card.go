package session

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/google/uuid"

	"apdugate/agent/internal/stall"
	"apdugate/drivers"
	"apdugate/drivers/pace"
	"apdugate/scenario"
)

// stuckAfter is how far past its deadline a driver's call has to be to count as stuck.
const stuckAfter = 30 * time.Second

// card is one inserted card and the goroutine that owns it.
type card struct {
	engine *Engine
	device drivers.Card
	queue  *queue
	jobs   chan func()
	poked  chan struct{}
	// present ends when the card is pulled or a running scenario is to be cut off.
	// accepting also ends when the engine begins to close.
	present, accepting context.Context
	pull               context.CancelCauseFunc
	announced          chan struct{}
	stalls             stall.Detector

	// The owner writes these under the engine's mutex, so that others can read them there.
	view    CardView
	visible bool
	lock    *lock
	// sessions counts those that run or are starting.
	sessions int
	// released is the last session that a technician ended.
	released *lock

	// These are the owner's alone.
	patience        context.Context // of the local call that is being served
	identified      bool
	releaseAnswered bool
	identity        identity
	// interruptions is the driver's count when the identity was last confirmed.
	interruptions int
	failedProbes  int
	late          []Caller // whose timer ran out and who have not been told, oldest first
}

func newCard(e *Engine, reader string, device drivers.Card) *card {
	info := device.Info()
	c := &card{
		engine:    e,
		device:    device,
		jobs:      make(chan func()),
		poked:     make(chan struct{}, 1),
		announced: make(chan struct{}),
		view: CardView{
			Handle:     uuid.NewString(),
			Reader:     reader,
			Type:       Unknown,
			ATR:        info.ATR,
			Technology: info.Technology,
		},
	}
	c.queue = &queue{workers: &e.workers, serve: c.serve, left: c.poke}
	c.present, c.pull = context.WithCancelCause(e.running)
	accepting, stop := context.WithCancelCause(c.present)
	unhook := context.AfterFunc(e.accepting, func() { stop(errStopping) })
	context.AfterFunc(accepting, func() { unhook() })
	c.accepting = accepting
	return c
}

func (c *card) own() {
	err := c.identify()
	c.publish(Event{Kind: Inserted, Err: err}, func() { c.visible = true })
	close(c.announced)
	defer c.endSession()
	var again <-chan time.Time
	for pause := firstLookAgain; ; {
		c.stalls.Idle()
		if !c.needsAnotherLook() {
			again = nil
			pause = firstLookAgain
		} else if again == nil {
			again = time.After(pause)
		}
		select {
		case <-again:
			_ = c.identify() // the card's fault shows it
			again = nil
			pause = min(2*pause, lastLookAgain)
		case job := <-c.jobs:
			c.stalls.ExpectWithin(stuckAfter)
			c.expireIfDue()
			job()
		case <-c.poked:
			c.expireIfDue()
		case <-c.accepting.Done():
			return
		}
	}
}

// poke has the owner look at the timer.
func (c *card) poke() {
	select {
	case c.poked <- struct{}{}:
	default:
	}
}

// step is one row of an operation's table. It runs in the owner's goroutine.
type step func(*Call) error

// do has the owner run steps without a break, up to the first that fails.
func (c *card) do(call *Call, steps ...step) error {
	result := make(chan error, 1)
	job := func() {
		err := context.Cause(c.accepting)
		for i := 0; err == nil && i < len(steps); i++ {
			err = steps[i](call)
		}
		result <- err
	}
	select {
	case c.jobs <- job:
		return <-result
	case <-c.accepting.Done():
		return context.Cause(c.accepting)
	}
}

// publish changes what others see of the card and tells of it, unless the card is gone.
func (c *card) publish(event Event, change func()) {
	c.engine.mu.Lock()
	defer c.engine.mu.Unlock()
	if change != nil {
		change()
	}
	event.Card = c.view
	if c.visible && c.engine.cards[c.view.Reader] == c {
		c.engine.config.Notify(event)
	}
}

// allow bounds a call to the driver by the time for so many commands.
func (c *card) allow(ctx context.Context, commands int) (context.Context, context.CancelFunc) {
	limit := time.Duration(commands) * c.engine.config.CardTimeout
	impatient := c.patience != nil && ctx == c.present // the reset that ends a session waits as always
	if impatient {
		if deadline, bounded := c.patience.Deadline(); bounded {
			limit = time.Until(deadline)
		}
	}
	c.stalls.ExpectWithin(limit + stuckAfter)
	ctx, cancel := context.WithTimeout(ctx, limit)
	if !impatient {
		return ctx, cancel
	}
	unhook := context.AfterFunc(c.patience, cancel)
	return ctx, func() {
		unhook()
		cancel()
	}
}

func (c *card) connect() (drivers.Conn, error) {
	ctx, cancel := c.allow(c.present, 1)
	defer cancel()
	return c.device.Connect(ctx)
}

func (c *card) transmit(conn drivers.Conn, command []byte) ([]byte, error) {
	ctx, cancel := c.allow(c.present, 1)
	defer cancel()
	return conn.Transmit(ctx, command)
}

// disconnect resets the card. A failure changes nothing for us: the next
// connection starts with a reset of its own.
func (c *card) disconnect(conn drivers.Conn) {
	ctx, cancel := c.allow(context.Background(), 1)
	defer cancel()
	_ = conn.Close(ctx)
}

// failure gives a driver's error its code. during says what was being done.
func (c *card) failure(during string, err error) error {
	code, cause := c.explain(err)
	return scenario.Errorf(code, "%s: %s", during, cause)
}

func (c *card) explain(err error) (code scenario.Code, cause string) {
	code = scenario.CodeCardLost
	cause = strings.TrimSuffix(err.Error(), ": "+drivers.ErrInDoubt.Error()) // the reply has a flag for that
	switch {
	case c.present.Err() != nil:
		cause = scenario.MessageOf(context.Cause(c.present))
	case errors.Is(err, pace.ErrFailed):
		code = scenario.CodePACE
	case errors.Is(err, drivers.ErrBusy):
		code = scenario.CodeLocked
	case errors.Is(err, drivers.ErrRecovering):
		code = scenario.CodeBusy
	case errors.Is(err, drivers.ErrStuck):
		code = scenario.CodeCardTimeout
	case c.patience != nil && c.patience.Err() != nil:
		code = scenario.CodeCardTimeout
		cause = "the card did not answer in the caller's time"
	case errors.Is(err, context.DeadlineExceeded):
		code = scenario.CodeCardTimeout
		cause = "the card did not answer within " + c.engine.config.CardTimeout.String()
	}
	return code, cause
}
