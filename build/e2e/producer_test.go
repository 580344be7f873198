//go:build e2e

package e2e

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/scenario"
)

// replyPatience leaves time for the client to send a request once more.
const replyPatience = 1200 * time.Millisecond

// producer runs one session after another, and misbehaves now and then.
type producer struct {
	*rig
	client *client.Client
	device api.Device
	user   string
	random *rand.Rand
	// old holds requests that have been answered, to send again.
	old []api.Request
}

func (p *producer) run(ctx context.Context) {
	for ctx.Err() == nil {
		cards, _ := p.client.Cards(ctx, client.Target{Device: p.device})
		began := time.Now()
		if len(cards) > 0 {
			card := cards[p.random.IntN(len(cards))]
			if opened, finished := p.session(ctx, card.Handle); finished {
				p.noteSession(card.Reader, began)
				continue
			} else if opened {
				p.broken.Add(1)
			}
		}
		time.Sleep(time.Duration(5+p.random.IntN(20)) * time.Millisecond)
	}
}

func (p *producer) session(ctx context.Context, handle string) (opened, finished bool) {
	number, signer, usesJWT := p.sessionNumber.Add(1), p.currentSigner.Load(), p.random.IntN(3) == 0
	base := api.Request{Op: api.SecureSendAPDU, CardHandle: handle, Context: api.Context{User: p.user}}
	var sessionID string
	// build makes scenario 1, 2 and so on, or the opener as 0.
	build := func(counter, last uint8, forged bool) api.Request {
		request, content := base, scenario.Scenario{SessionID: []byte(sessionID), Counter: int(counter), TimeSpan: sessionSpan}
		for index := uint8(0); counter > 0 && index < commandsIn(number, counter); index++ {
			content.Elements = append(content.Elements, mark{number, counter, index, false}.command())
		}
		if counter == last {
			content.TimeSpan = 0
		}
		switch {
		case usesJWT && counter == 0:
			request.Op = api.StartCardSession
		case usesJWT:
			content.Counter--
			parts := strings.Split(must(signer.JWT(content)), ".")
			if forged {
				content.Elements[0] = mark{number, counter, 0, true}.command()
				parts[1] = strings.Split(must(signer.JWT(content)), ".")[1]
			}
			request.SignedScenario = strings.Join(parts, ".")
		default:
			cms := must(signer.CMS(must(content.MarshalBinary())))
			if forged {
				cms = bytes.Replace(cms, mark{number, counter, 0, false}.command(), mark{number, counter, 0, true}.command(), 1)
			}
			request.SignedScenario = base64.StdEncoding.EncodeToString(cms)
		}
		return request
	}

	last := uint8(1 + p.random.IntN(4))
	reply, err := p.client.Do(ctx, p.device, build(0, last, false))
	if err != nil {
		return false, false
	}
	sessionID = reply.SessionID
	for counter := uint8(1); counter <= last; counter++ {
		switch mischief := p.random.IntN(100); {
		case mischief < 1 && (counter > 1 || !usesJWT):
			return true, false // the timer has to free the card
		case mischief < 6:
			_, _ = p.client.Do(ctx, p.device, build(counter, last, true)) // the judge sees whether it runs
		case mischief < 11:
			_, _ = p.client.Do(ctx, p.device, build(counter+5, last, false)) // further ahead than a late copy could catch up
		case mischief < 16 && len(p.old) > 0:
			_, _ = p.client.Do(ctx, p.device, p.old[p.random.IntN(len(p.old))])
		}
		if request := build(counter, last, false); !p.runScenario(ctx, request, mark{Session: number, Counter: counter}) {
			if usesJWT { // or it would hold the card until its first scenario is overdue
				_, _ = p.client.Do(ctx, p.device, api.Request{Op: api.StopCardSession, SessionID: sessionID})
			}
			return true, false
		}
	}
	return true, true
}

// runScenario holds the reply against the card's log: what it shows ran, and nothing else unless it says so.
func (p *producer) runScenario(ctx context.Context, request api.Request, m mark) bool {
	request.ID = fmt.Sprint(m.Session, "-", m.Counter)
	reply, err := p.client.Do(ctx, p.device, request)
	results := must(reply.Results())
	for ; m.Index < commandsIn(m.Session, m.Counter); m.Index++ {
		if int(m.Index) < len(results) && (!bytes.Equal(results[m.Index].Data(), m.command()) || !p.judge.hasRun(m)) {
			p.t.Errorf("%+v got the response %X", m, results[m.Index])
		} else if int(m.Index) >= len(results) && !errors.Is(err, client.ErrInDoubt) {
			p.saidNotRun.Store(m, err)
		}
	}
	if err == nil {
		if p.random.IntN(2) == 0 {
			request.ID = "" // then only the counter stands against it
		}
		p.old = append(p.old[max(len(p.old)-20, 0):], request)
	}
	return err == nil
}
