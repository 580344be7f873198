package session_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
	"pgregory.net/rapid"

	"apdugate/agent/internal/session"
	"apdugate/scenario"
)

// The model is the session rules of docs/protocol.md, written down a second time
// with no goroutines and no timers. After each random step, the replies, the
// events and each card's own log must be what it says.

type modelSession struct {
	owner    session.Owner
	jwt      bool
	id       string
	next     int
	deadline time.Time
	timedOut session.EventKind
}

type modelCard struct {
	reader, handle string
	present        bool
	session        *modelSession
	late           map[session.Owner]bool
	log            [][]byte // nil is a reset
	events         []session.EventKind
}

func (c *modelCard) end() {
	if c.session != nil {
		c.session, c.log = nil, append(c.log, nil)
	}
}

func (c *modelCard) expire(now time.Time) {
	if s := c.session; s != nil && !now.Before(s.deadline) {
		c.end()
		c.late[s.owner] = c.late[s.owner] || !s.jwt
		c.events = append(c.events, s.timedOut)
	}
}

func (c *modelCard) pull() {
	c.present, c.session, c.late = false, nil, map[session.Owner]bool{}
	c.events = append(c.events, session.Removed)
}

// plan is a call, with what the model needs to know about it.
type plan struct {
	request
	rightID     bool
	verifyTakes time.Duration
	verifyErr   scenario.Code
}

type expectation struct {
	code      scenario.Code
	responses int
	inDoubt   bool
	opened    bool
}

func (c *modelCard) predict(p plan, now time.Time) expectation {
	owner, s := p.Caller.Owner, c.session
	byID := p.Op == session.RunJWT || p.Op == session.Stop
	owns := s != nil && (s.owner == owner || byID && s.owner.Client == owner.Client)
	named := owns && p.rightID && s.jwt == byID
	switch {
	case !byID && !c.present:
		return expectation{code: 4101}
	case p.Op == session.RunDER && c.late[owner]:
		c.late[owner], c.events = false, append(c.events, session.LateCallerTold)
		return expectation{code: 4287}
	}
	if p.Op == session.RunDER || p.Op == session.RunJWT {
		// The owner's call came in time, so the timer waits for its verdict.
		if now = now.Add(p.verifyTakes); !owns || byID && !named {
			c.expire(now)
		}
		if p.verifyErr != 0 {
			return expectation{code: p.verifyErr}
		}
	}
	opens := p.Op == session.Start || p.Op == session.RunDER && p.Scenario.Counter == 0
	switch {
	case !byID && c.session != nil && !owns:
		return expectation{code: 4093}
	case p.ContentErr != nil:
		return expectation{code: scenario.CodeOf(p.ContentErr)}
	case opens && len(p.Scenario.Elements) > 0, !opens && !byID && (!named || p.Scenario.Counter != s.next):
		return expectation{code: 4286}
	case byID && !named:
		return expectation{code: 4288}
	case p.Op == session.Stop:
		c.end()
		return expectation{}
	case byID && p.Scenario.Counter != s.next:
		c.end()
		return expectation{code: 4285}
	case opens:
		c.end()
		c.session, c.log = &modelSession{owner: owner, jwt: p.Op == session.Start}, append(c.log, nil)
	}
	if p.Op == session.Start {
		c.session.deadline, c.session.timedOut = now.Add(startTimeout), session.StartTimedOut
		return expectation{opened: true}
	}
	want := c.run(p, now)
	want.opened = opens
	return want
}

func (c *modelCard) run(p plan, now time.Time) (want expectation) {
	expected := scenario.Expect{0x9000}
	for _, element := range p.Scenario.Elements {
		command, isCommand := element.(scenario.Command)
		if !isCommand {
			expected = element.(scenario.Expect)
			continue
		}
		c.log = append(c.log, command)
		switch command[1] {
		case isPulled:
			c.pull()
			return expectation{code: 4044, responses: want.responses, inDoubt: true}
		case staysMute:
			c.end()
			return expectation{code: 4094, responses: want.responses, inDoubt: true}
		case takesFiveSeconds:
			now = now.Add(5 * time.Second)
		}
		if want.responses++; command[1] == answersNotFound && len(expected) == 1 {
			want.code = 4284
			break
		}
	}
	s := c.session
	s.next, s.deadline, s.timedOut = s.next+1, now.Add(p.Scenario.TimeSpan), session.ScenarioTimedOut
	if s.jwt {
		s.timedOut = session.SessionTimedOut
	}
	if p.Scenario.TimeSpan == 0 {
		c.end()
	}
	return want
}

func mostly[T any](t *rapid.T, label string, usual T, others ...T) T {
	return rapid.SampledFrom(append(slices.Repeat([]T{usual}, 4*len(others)), others...)).Draw(t, label)
}

// drawPlan leans towards the call that would continue the card's session, and spoils parts of it.
func drawPlan(t *rapid.T, c *modelCard, oldIDs []string) plan {
	owners := []session.Owner{{Client: "a"}, {Client: "a", User: "u"}, {Client: "a", Mandant: "m"}, {Client: "b"}}
	var p plan
	p.Handle, p.Caller.Owner = c.handle, rapid.SampledFrom(owners).Draw(t, "owner")
	p.Op = rapid.SampledFrom([]session.Op{session.RunDER, session.RunDER, session.Start, session.RunJWT, session.Stop}).Draw(t, "op")
	id := rapid.SampledFrom(oldIDs).Draw(t, "old id")
	if s := c.session; s != nil {
		p.Caller.Owner, p.Scenario.Counter = mostly(t, "caller", s.owner, p.Caller.Owner), s.next
		p.Op = mostly(t, "op", map[bool]session.Op{false: session.RunDER, true: session.RunJWT}[s.jwt], p.Op)
		p.rightID = mostly(t, "right id", true, false)
		if id = mostly(t, "id's form", s.id, strings.ToUpper(s.id), strings.ReplaceAll(s.id, "-", ""), string(new(uuid.MustParse(s.id))[:])); !p.rightID {
			id = oldIDs[0]
		}
	} else if p.Op == session.RunJWT || p.Op == session.Stop {
		id = oldIDs[0] // another card's session may be live
	}
	p.Scenario.SessionID = []byte(id)
	if p.Op == session.Start || p.Op == session.Stop {
		return p
	}
	p.Scenario.Counter = mostly(t, "counter", p.Scenario.Counter, 0, p.Scenario.Counter+1, max(p.Scenario.Counter-1, 0))
	p.Scenario.TimeSpan = mostly(t, "span", 3*time.Second, 0, time.Second, 30*time.Second)
	if p.Op == session.RunJWT || p.Scenario.Counter > 0 || mostly(t, "full opener", false, true) {
		for i := range rapid.IntRange(0, 4).Draw(t, "elements") {
			p.Scenario.Elements = append(p.Scenario.Elements, mostly[scenario.Element](t, "element", command(answersOK, byte(i)),
				command(answersNotFound, 0), command(answersNotFound, 1), scenario.Expect{0x9000, 0x6A82}, scenario.Expect{0x9000},
				command(takesFiveSeconds, 0), command(staysMute, 0), command(isPulled, 0)))
		}
	}
	if code := mostly[scenario.Code](t, "content", 0, 4286, 4285); code != 0 {
		p.ContentErr = code
	}
	// The odd millisecond keeps a verdict from falling on the very instant of a deadline.
	p.verifyTakes, p.verifyErr = mostly(t, "verifying", 0, 4*time.Second+time.Millisecond), mostly[scenario.Code](t, "verdict", 0, 4115)
	var verdict error
	if p.verifyErr != 0 {
		verdict = p.verifyErr
	}
	p.Verify = verifyIn(p.verifyTakes, verdict)
	return p
}

func TestAgainstModel(t *testing.T) {
	seen := map[scenario.Code]int{}
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			b := newBench(t, "r1", "r2")
			var cards []*modelCard
			for _, reader := range []string{"r1", "r2"} {
				cards = append(cards, &modelCard{reader: reader, handle: b.view(reader).Handle, present: true, late: map[session.Owner]bool{}})
			}
			ids := []string{uuid.NewString()}
			for range 60 {
				c := mostly(t, "card", cards[0], cards[1])
				switch action := mostly(t, "action", "call", "wait", "move"); {
				case action == "wait":
					time.Sleep(rapid.SampledFrom([]time.Duration{999 * time.Millisecond, time.Second, 3 * time.Second, startTimeout}).Draw(t, "wait"))
				case action == "move" && c.present:
					b.slots[c.reader].reader.Remove()
					c.pull()
				case !c.present && mostly(t, "insert", true, false):
					c.handle, c.present, c.events = b.insert(c.reader), true, append(c.events, session.Inserted)
				default:
					p := drawPlan(t, c, ids)
					want := c.predict(p, time.Now())
					got := b.await(b.submit(p.request), want.code)
					seen[want.code]++
					if len(got.Results) != want.responses || got.InDoubt != want.inDoubt || want.opened && slices.Contains(ids, got.SessionID) {
						t.Fatalf("got %+v, want %+v", got, want)
					}
					if want.opened && c.session != nil {
						c.session.id, ids = got.SessionID, append(ids, got.SessionID)
					}
				}
				for _, c := range cards {
					compare(t, b, c)
				}
			}
		})
	})
	for _, code := range []scenario.Code{0, 4044, 4093, 4094, 4101, 4115, 4284, 4285, 4286, 4287, 4288} {
		if seen[code] == 0 {
			t.Errorf("no call ended with %v: the generator is too tame", code)
		}
	}
}

func compare(t *rapid.T, b *bench, c *modelCard) {
	c.expire(time.Now())
	events, log, view := b.takeEvents(c.reader), b.slots[c.reader].card.Take(), b.view(c.reader)
	if !slices.Equal(events, c.events) || !slices.EqualFunc(log, c.log, bytes.Equal) || view.Locked != (c.session != nil) {
		t.Fatalf("%s: got events %v, log %X, locked %t; want %v, %X, %t", c.reader, events, log, view.Locked, c.events, c.log, c.session != nil)
	}
	c.events, c.log = nil, nil
}
