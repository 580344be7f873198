package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/repeats"
	"apdugate/agent/receipt"
	"apdugate/scenario"
)

const (
	firstResend = time.Second
	lastResend  = 8 * time.Second
	lookAgain   = 250 * time.Millisecond
	// resendWindow ends well before a gateway forgets the request.
	resendWindow = repeats.Window - 10*time.Second
	// quickSize is how much of a request the first pause allows for.
	quickSize = 4 << 10
	// maxHangUps is how often a connection may end under one request.
	maxHangUps = 3
	// maxExtension lets the largest request and the largest reply cross the slowest line, sealed.
	maxExtension = 22 * time.Minute
)

// withReplyTimeout does not count the time in which large messages cross this client's own line.
func (c *Client) withReplyTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	bounded, cancel := context.WithCancelCause(ctx)
	conn, _ := c.current()
	busy := conn.BusyFor()
	latest := time.Now().Add(c.timeout).Add(maxExtension)
	var check func()
	check = func() {
		now, _ := c.current()
		if now != conn {
			conn = now
			busy = 0
		}
		extension := conn.BusyFor() - busy
		busy += extension
		if extension <= 0 || bounded.Err() != nil || time.Now().After(latest) {
			cancel(context.DeadlineExceeded)
			return
		}
		time.AfterFunc(min(extension, c.timeout), check)
	}
	timer := time.AfterFunc(c.timeout, check)
	return bounded, func() {
		timer.Stop()
		cancel(nil)
	}
}

// answer is a message on a reply topic.
type answer struct {
	reply api.Reply
	// proof is set for a sealed reply.
	proof receipt.Exchange
	// hint is all that a client which seals takes from a plain refusal.
	hint string
}

// outcome is how an exchange has ended. Its reply is zero unless one came that can be believed.
type outcome struct {
	answer
	// sent is how often the request may have gone out, and resealed whether under more than one key.
	sent     int
	resealed bool
}

func (c *Client) exchange(
	ctx context.Context, device api.Device, request api.Request, hasFreshID bool,
) (outcome, error) {
	if c.sealer != nil {
		return c.exchangeSealed(ctx, device, request, hasFreshID)
	}
	payload, err := json.Marshal(request)
	if err != nil {
		return outcome{}, err
	}
	if err := checkSize(payload); err != nil {
		return outcome{}, err
	}
	replies, forget, err := c.expect(replyKey{device: device, id: request.ID}, request.ID)
	if err != nil {
		return outcome{}, err
	}
	defer forget()
	return c.deliver(ctx, device, payload, awaited{replies: replies})
}

func checkSize(payload []byte) error {
	if len(payload) > api.MaxRequestSize {
		return scenario.Errorf(scenario.CodeMalformed,
			"the request has %d bytes; the limit is %d MiB", len(payload), api.MaxRequestSize>>20)
	}
	return nil
}

// awaited is where a request's answers arrive. Only a sealed one has hints, and an error of onHint ends its wait.
type awaited struct {
	replies, hints <-chan answer
	onHint         func(ctx context.Context, hint string) error
}

// deliver publishes the same bytes until a reply comes.
func (c *Client) deliver(ctx context.Context, device api.Device, payload []byte, from awaited) (outcome, error) {
	out := sending{client: c, message: link.Message{Topic: device.Request(c.name), Payload: payload}}
	// A copy that followed sooner could only queue up behind the first on the gateway's line.
	crossing := link.TimeToCross(max(len(payload)-quickSize, 0))
	hints := from.hints
	var due <-chan time.Time
	for pause := firstResend; ; {
		conn, reconnected := c.current()
		if due == nil {
			wait := lookAgain
			if out.count == 0 || !conn.IsReceiving() { // what is arriving may be the reply
				if err := out.send(ctx, conn); err != nil {
					return outcome{sent: out.count}, fmt.Errorf("%w from %s: %w", ErrNoReply, device, err)
				}
				wait = pause + crossing
				pause = min(2*pause, lastResend)
				hints = from.hints
			}
			due = time.After(wait)
		}
		select {
		case got := <-from.replies:
			return outcome{answer: got, sent: out.count}, nil
		case got := <-hints:
			hints = nil // one for each copy, so that a flood of them hurries nothing
			if err := from.onHint(ctx, got.hint); err != nil && len(from.replies) == 0 {
				return outcome{sent: out.count}, err
			}
		case <-due:
			due = nil
		case <-reconnected:
			due = nil
		case <-c.open.Done():
			return outcome{sent: out.count}, ErrClosed
		case <-ctx.Done():
			return outcome{sent: out.count}, noReply(ctx, device, conn)
		}
	}
}

func noReply(ctx context.Context, device api.Device, conn *link.Conn) error {
	if lost := conn.Err(); lost != nil {
		return fmt.Errorf("%w from %s: %w: %w", ErrNoReply, device, lost, endOf(ctx))
	}
	return fmt.Errorf("%w from %s: %w", ErrNoReply, device, endOf(ctx))
}

// endOf is ctx.Err for a context from [Client.withReplyTimeout].
func endOf(ctx context.Context) error {
	if errors.Is(context.Cause(ctx), context.DeadlineExceeded) {
		return context.DeadlineExceeded
	}
	return ctx.Err()
}

// sending is the copies of one request.
type sending struct {
	client  *Client
	message link.Message

	count   int
	began   time.Time
	hangUps int
}

func (s *sending) maySend(ctx context.Context, conn *link.Conn) bool {
	return ctx.Err() == nil && conn.Err() == nil && (s.count == 0 || time.Since(s.began) < resendWindow)
}

// send publishes one more copy, if that is possible and safe.
// It fails only for a request that the broker will not take.
func (s *sending) send(ctx context.Context, conn *link.Conn) error {
	if !s.maySend(ctx, conn) {
		return nil
	}
	s.count++
	if s.count == 1 {
		s.began = time.Now()
	}
	size := len(s.message.Payload)
	err := conn.Publish(ctx, s.message)
	isLargestYet := int64(size) > s.client.largestTaken.Load()
	switch {
	case err == nil:
		s.hangUps = 0
		s.client.largestTaken.Store(max(int64(size), s.client.largestTaken.Load()))
	case ctx.Err() == nil && conn.LargestUnacknowledged() == size:
		s.hangUps++
	}
	// A size that has passed before gets more tries, since the line is then the likelier cause.
	if s.hangUps >= maxHangUps && isLargestYet || s.hangUps >= 2*maxHangUps {
		return scenario.Errorf(scenario.CodeMalformed,
			"the broker hung up each time that the request was sent; "+
				"its %d bytes may be over the broker's packet limit", size)
	}
	return nil
}

func (c *Client) expect(key replyKey, requestID string) (replies chan answer, forget func(), err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.waiting[key] != nil {
		return nil, nil, fmt.Errorf("a request with the id %q is under way", requestID)
	}
	replies = make(chan answer, 1)
	c.waiting[key] = replies
	return replies, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.waiting, key)
	}, nil
}
