//go:build e2e

package e2e

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/google/uuid"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/scenario"
)

// These tests take the broker's seat against producers that seal. It can delay and deny, and nothing else.
// The judges are the cards' logs, what the producers are told, and the search of seat_sealed_search_test.go.

func TestRelayCannotAlterSealedMessages(t *testing.T) {
	inSealedSeats(t, func(t *testing.T, s *sealedSeat) {
		session := s.open(s.dialSealed("practice"), s.one)
		opener := s.next(0, session.requests)
		openersReply := s.next(0, session.replies)

		s.withhold(session.requests)
		call, request := s.catch(session.requests, func() *producerCall { return s.run(session, "debit no. 1") })
		for what, altered := range alteredJWEs(request, opener) {
			s.wantUnopened(what, s.one, "practice", altered)
		}
		s.wantRuns(nil, nil)
		s.deliver(session.requests, request)
		call.wantAnswer()
		s.wantRuns([]string{"debit no. 1"}, nil)

		s.withhold(session.replies)
		call, reply := s.catch(session.replies, func() *producerCall { return s.finish(session, "debit no. 2") })
		for _, altered := range alteredJWEs(reply, openersReply) {
			s.deliver(session.replies, altered)
		}
		call.giveUp().wantDoubt(client.ErrNoReply)
		wantRun(t, s.one.card, "debit no. 2")
	})
}

func TestRelayCannotOfferASealingKey(t *testing.T) {
	inSealedSeats(t, func(t *testing.T, s *sealedSeat) {
		const header, payload, signature = 0, 1, 2
		own := newRelayKey()
		offer := s.offerOf(own)
		genuine := s.statusOf(s.one).SealingKey
		replaced := withJOSEPart(genuine, payload, replacingAllWith(offer))
		unsigned := withJOSEPart(replaced, signature, replacingAllWith(nil))
		keys := map[string]string{
			"no key":                           "",
			"an altered header":                withJOSEPart(genuine, header, replacingText("{", `{"cty":"x",`)),
			"an altered signature":             withJOSEPart(genuine, signature, flippingABit),
			"its key under the true signature": replaced,
			"its key without a signature":      unsigned,
			"its key with the alg none":        withJOSEPart(unsigned, header, replacingText("ES256", "none")),
			"the other gateway's true key":     s.statusOf(s.two).SealingKey,
			"a signature for another purpose":  forgeJWS(s.one.identity, "apdugate-reply", offer),
		}
		for what, impostor := range s.impostorsOf("gw-01") {
			keys["its key, signed by "+what] = forgeJWS(impostor, "apdugate-key", offer)
		}
		producers := []seatProducer{s.dialSealed("practice"), s.dialSealed("pharmacy")}
		for what, key := range keys {
			s.serveSealingKey(key)
			for _, p := range producers {
				_, err := s.tryOpen(t.Context(), p, s.one, client.SessionOptions{CAN: "907531"})
				if !errors.Is(err, client.ErrNotSealed) || errors.Is(err, client.ErrInDoubt) {
					t.Fatalf("%s: %s got %v", what, p.name, err)
				}
			}
		}
		if sent := s.since(0, api.AnyDevice.Request(api.AnyClient)); len(sent) > 0 {
			t.Errorf("without a key to trust, the producers sent %q", sent)
		}

		// The control: with the gateway's own key, the same forgery lets the relay read.
		s.serveSealingKey(forgeJWS(s.one.identity, "apdugate-key", offer))
		s.withhold(s.one.Request("practice"))
		call, request := s.catch(s.one.Request("practice"), func() *producerCall { return s.beginOpen(producers[0], s.one) })
		must(openJWE(own, request))
		call.giveUp().wantRefusal(client.ErrNoReply)

		s.serveSealingKey(genuine)
		s.finish(s.open(producers[1], s.one), "debit no. 1").wantAnswer()
		s.wantRuns([]string{"debit no. 1"}, nil)
	})
}

// Here the relay is given more than it could have: the request in the clear, and so its digest and its replyKey.
func TestRelayCannotForgeASealedReply(t *testing.T) {
	inSealedSeats(t, func(_ *testing.T, s *sealedSeat) {
		own := newRelayKey()
		s.serveSealingKey(forgeJWS(s.one.identity, "apdugate-key", s.offerOf(own)))
		producer := s.dialSealed("practice")
		requests := s.one.Request("practice")
		s.withhold(requests)
		request := s.profile.request(s.signer, uuid.NewString(), 1, "debit no. 1")
		call, message := s.catch(requests, func() *producerCall { return s.do(producer, s.one, "by the true key", request) })
		payload := must(openJWE(own, message))
		var opened forgedRequest
		must(0, json.Unmarshal(payload, &opened))
		success := forgedSuccess(opened.ID, "")
		success.Request = hexDigest(payload)
		lie := must(json.Marshal(success))
		send := func(g *seatGateway, content string) {
			s.deliver(g.Reply("practice"), forgeJWE(opened.ReplyKey, content))
		}

		for _, impostor := range s.impostorsOf("gw-01") {
			send(s.one, forgeJWS(impostor, "apdugate-reply", lie))
		}
		send(s.two, forgeJWS(s.two.identity, "apdugate-reply", lie))
		send(s.one, forgeJWS(s.one.identity, "apdugate-key", lie))
		send(s.one, forgeJWS(s.one.identity, "apdugate-reply", must(json.Marshal(forgedSuccess(opened.ID, "")))))
		send(s.one, string(lie))
		s.deliver(s.one.Reply("practice"), lie)

		// The control comes last, so the producer gets it only if it has believed none of those.
		success.ResultList = must(scenario.ResultList{[]byte(call.label + "\x90\x00")}.MarshalBinary())
		send(s.one, forgeJWS(s.one.identity, "apdugate-reply", must(json.Marshal(success))))
		call.wantAnswer()
		s.wantRuns(nil, nil)
	})
}

func TestRelayCannotReplaySealedRequests(t *testing.T) {
	inSealedSeats(t, func(t *testing.T, s *sealedSeat) {
		producer := s.dialSealed("practice")
		session := s.open(producer, s.one)
		replayAll := func() {
			for _, request := range s.since(0, session.requests) {
				s.deliver(session.requests, request)
				s.deliver(session.requests, slices.Concat(request, []byte("\n"))) // other bytes, with the same meaning
			}
		}
		s.withhold(session.requests)
		call, request := s.catch(session.requests, func() *producerCall { return s.run(session, "debit no. 1") })
		for range 8 {
			s.deliver(session.requests, request)
		}
		call.wantAnswer()
		s.beHonest()
		replayAll() // the opener too, which would end the session
		s.finish(session, "debit no. 2").wantAnswer()
		s.wantRuns([]string{"debit no. 1", "debit no. 2"}, nil)

		// No opener locks the card again, or the pharmacy would not get it.
		wantFreeCard := func(label string) {
			must(producer.Cards(t.Context(), gw01)) // it is unsealed behind the replays
			s.finish(s.open(s.dialSealed("pharmacy"), s.one), label).wantAnswer()
			s.wantRuns([]string{label}, nil)
		}
		replayAll()
		wantFreeCard("debit after the session")

		later := s.open(producer, s.one)
		replayAll()
		s.finish(later, "debit in a later session").wantAnswer()
		s.wantRuns([]string{"debit in a later session"}, nil)

		recorded := s.since(0, session.requests)
		s.restart(s.one)
		for _, request := range slices.CompactFunc(slices.SortedFunc(slices.Values(recorded), slices.Compare), slices.Equal) {
			s.wantUnopened("after a restart", s.one, "practice", request)
		}
		wantFreeCard("debit after the restart")
	})
}

func TestRelayCannotReorderSealedRequests(t *testing.T) {
	inSealedSeats(t, func(_ *testing.T, s *sealedSeat) {
		producer := s.dialSealed("practice")
		session := s.open(producer, s.one)
		s.withhold(session.requests)
		firstCall, first := s.catch(session.requests, func() *producerCall { return s.runAhead(session, 1, "debit no. 1") })
		secondCall, second := s.catch(session.requests, func() *producerCall { return s.runAhead(session, 2, "debit no. 2") })
		s.deliver(session.requests, second)
		secondCall.wantRefusal(s.profile.wrongCounter)
		s.deliver(session.requests, first)
		var want []string
		if s.profile.isJWT { // a wrong counter ends its session
			firstCall.wantRefusal(s.profile.wrongSession)
		} else {
			firstCall.wantAnswer()
			want = []string{"debit no. 1", cardReset}
		}
		s.deliver(session.requests, second) // its turn has come, but its producer was told that it did not run
		s.beHonest()
		s.finish(s.open(producer, s.one), "debit no. 3").wantAnswer()
		s.wantRuns(append(want, "debit no. 3"), nil)
	})
}

func TestRelayCanOnlyDelayWhatIsInDoubt(t *testing.T) {
	inSealedSeats(t, func(t *testing.T, s *sealedSeat) {
		producer := s.dialSealed("practice")
		holdBack := func(session seatSession, label string) []byte {
			s.withhold(session.requests)
			defer s.beHonest()
			call, request := s.catch(session.requests, func() *producerCall { return s.run(session, label) })
			call.giveUp().wantDoubt(client.ErrNoReply)
			must(producer.Cards(t.Context(), client.Target{Device: s.two.Device})) // no copy is on its way behind this
			return request
		}
		session := s.open(producer, s.one)
		s.deliver(session.requests, holdBack(session, "debit, delivered late"))
		s.run(session, "debit on top of the doubt").wantRefusal(client.ErrSessionOver)
		must(0, session.Close(t.Context()))
		s.wantRuns([]string{"debit, delivered late"}, nil)

		session = s.open(producer, s.one)
		request := holdBack(session, "debit, delivered too late")
		must(0, session.Close(t.Context()))
		s.deliver(session.requests, request)
		session = s.open(producer, s.one)
		s.deliver(session.requests, request)
		s.finish(session, "debit no. 1").wantAnswer()
		s.wantRuns([]string{"debit no. 1"}, nil)

		// An opener that was given up ends a later session, whose producer is told so.
		s.withhold(session.requests)
		call, opener := s.catch(session.requests, func() *producerCall { return s.beginOpen(producer, s.one) })
		call.giveUp().wantRefusal(client.ErrNoReply)
		must(producer.Cards(t.Context(), client.Target{Device: s.two.Device}))
		s.beHonest()
		session = s.open(producer, s.one)
		s.run(session, "debit no. 2").wantAnswer()
		s.deliver(session.requests, opener)
		s.run(session, "debit no. 3").wantRefusal(s.profile.wrongSession)
		s.wantRuns([]string{"debit no. 2"}, nil)
	})
}

func TestRelayCannotMisdirectSealedRequests(t *testing.T) {
	inSealedSeats(t, func(_ *testing.T, s *sealedSeat) {
		producer := s.dialSealed("practice")
		session := s.open(producer, s.one)
		other := s.open(producer, s.two)
		s.withhold(session.requests)
		call, request := s.catch(session.requests, func() *producerCall { return s.finish(session, "debit at gw-01") })
		for _, message := range [][]byte{s.next(0, session.requests), request} {
			s.wantUnopened("at the other gateway", s.two, "practice", message)
			s.wantUnopened("in another client's name", s.one, "pharmacy", message)
			s.wantUnopened("in a stranger's name", s.one, "stranger", message)
		}
		s.wantRuns(nil, nil)
		s.deliver(session.requests, request)
		call.wantAnswer()
		s.finish(other, "debit at gw-02").wantAnswer()
		s.wantRuns([]string{"debit at gw-01"}, []string{"debit at gw-02"})
	})
}

func TestRelayCannotSwapSealedReplies(t *testing.T) {
	inSealedSeats(t, func(t *testing.T, s *sealedSeat) {
		practice := s.dialSealed("practice")
		anyReply := api.AnyDevice.Reply(api.AnyClient)
		for what, second := range map[string]seatProducer{"gateways": practice, "clients": s.dialSealed("pharmacy")} {
			sessions := []seatSession{s.open(practice, s.one), s.open(second, s.two)}
			for _, session := range sessions {
				s.run(session, "an earlier debit").wantAnswer()
			}
			s.withhold(anyReply)
			calls := map[string]*producerCall{}
			own := map[string][]byte{}
			for _, session := range sessions {
				label := "debit between " + what + " at " + string(session.gateway.Device)
				call, reply := s.catch(session.replies, func() *producerCall { return s.finish(session, label) })
				calls[session.replies] = call
				own[session.replies] = reply
			}
			for topic := range calls {
				for _, reply := range s.since(0, anyReply) {
					if !slices.Equal(reply, own[topic]) {
						s.deliver(topic, reply)
					}
				}
			}
			for _, session := range sessions {
				s.deliver(session.replies, own[session.replies])
				calls[session.replies].wantAnswer()
				wantRun(t, session.gateway.card, "an earlier debit", calls[session.replies].label)
			}
			s.beHonest()
		}
	})
}

// The relay of TestWhatABrokerCanDo answers a second producer's opener with the first one's session.
func TestRelayCannotSpliceSealedSessions(t *testing.T) {
	inSealedSeats(t, func(t *testing.T, s *sealedSeat) {
		first := s.dialSealed("practice")
		for what, second := range map[string]seatProducer{
			"another client": s.dialSealed("pharmacy"), "another process": s.dialSealed("practice"), "the same process": first,
		} {
			mark := s.mark()
			session := s.open(first, s.one)
			opened := s.next(mark, session.replies)
			s.run(session, "first's 1, beside "+what).wantAnswer()

			requests := s.one.Request(second.name)
			s.withhold(requests)
			call, opener := s.catch(requests, func() *producerCall { return s.beginOpen(second, s.one) })
			s.deliver(s.one.Reply(second.name), opened)
			s.deliver(s.one.Reply(second.name), must(json.Marshal(forgedSuccess(hexDigest(opener), session.ID()))))
			call.giveUp().wantRefusal(client.ErrNoReply)
			must(second.Cards(t.Context(), client.Target{Device: s.two.Device})) // no copy is on its way behind this
			s.beHonest()

			s.finish(session, "first's 2, beside "+what).wantAnswer()
			s.finish(s.open(second, s.one), "second's 1").wantAnswer()
			wantRun(t, s.one.card, "first's 1, beside "+what, "first's 2, beside "+what, cardReset, "second's 1")
		}
	})
}

func TestRelayCannotClaimSuccessPlainly(t *testing.T) {
	inSealedSeats(t, func(t *testing.T, s *sealedSeat) {
		for name, g := range map[string]*seatGateway{"practice": s.one, "pharmacy": s.two} {
			session := s.open(s.dialSealed(name), g)
			s.withhold(session.requests)
			request := s.profile.request(s.signer, session.ID(), 1, "debit no. 1")
			request.ID = "an id that can be guessed"
			call, message := s.catch(session.requests, func() *producerCall { return s.do(session.producer, g, "debit no. 1", request) })
			for _, id := range []string{request.ID, hexDigest(message), ""} {
				success := forgedSuccess(id, session.ID())
				s.deliver(session.replies, must(json.Marshal(success)))
				success.Status = api.Warning
				success.Code = scenario.CodeUnexpectedStatus
				s.deliver(session.replies, must(json.Marshal(success)))
			}
			call.giveUp().wantDoubt(client.ErrNoReply)
		}
		wantRun(t, s.one.card)
		wantRun(t, s.two.card)
	})
}

// The relay says that nothing ran, and offers a key of its own as if the gateway had restarted.
func TestRelayCannotDenyWhatRanSealed(t *testing.T) {
	inSealedSeats(t, func(t *testing.T, s *sealedSeat) {
		practice := s.open(s.dialSealed("practice"), s.one)
		pharmacy := s.open(s.dialSealed("pharmacy"), s.two)
		own := newRelayKey()
		s.serveSealingKey(forgeJWS(s.two.identity, "apdugate-key", s.offerOf(own)))
		s.withhold(practice.replies, pharmacy.replies)

		call, request := s.catch(practice.requests, func() *producerCall { return s.run(practice, "debit no. 1") })
		s.deliver(practice.replies, forgedRefusal(request, s.profile.wrongSession))
		s.withhold(pharmacy.replies)
		call.wantAnswer() // the true reply counts, even behind a refusal

		s.withhold(practice.replies, pharmacy.replies)
		var calls []*producerCall
		for session, code := range map[seatSession]scenario.Code{practice: scenario.CodeNotSealed, pharmacy: s.profile.wrongSession} {
			mark := s.mark()
			call, request := s.catch(session.requests, func() *producerCall { return s.run(session, "debit no. 2") })
			s.next(mark, session.replies)
			go s.keepRefusing(call, session.replies, forgedRefusal(request, code))
			calls = append(calls, call)
		}
		for _, call := range calls {
			call.wantDoubt(scenario.CodeNotSealed)
		}
		s.run(practice, "debit on top of the doubt").wantRefusal(client.ErrSessionOver)
		s.wantRuns([]string{"debit no. 1", "debit no. 2"}, []string{"debit no. 2"})
		for _, request := range s.since(0, api.AnyDevice.Request(api.AnyClient)) {
			if payload, err := openJWE(own, request); err == nil {
				t.Errorf("the relay read %s", payload)
			}
		}
	})
}

func (s *sealedSeat) keepRefusing(call *producerCall, topic string, refusal []byte) {
	for {
		s.deliver(topic, refusal)
		select {
		case <-call.done:
			return
		case <-time.After(50 * time.Millisecond):
		}
	}
}

// Here the relay is given more than it could have: the session's id, and scenarios that the true signer has signed.
func TestRelayCannotCallIntoASealedSession(t *testing.T) {
	inSealedSeats(t, func(t *testing.T, s *sealedSeat) {
		for name, plainOpenerOnAFreeCard := range map[string]scenario.Code{"practice": scenario.CodeNotSealed, "pharmacy": 0} {
			sendPlainly := func(what string, request api.Request, want scenario.Code) api.Reply {
				t.Helper()
				request.ID = rand.Text()
				return s.inject(name+", "+what, s.one, name, request.ID, must(json.Marshal(request)), want)
			}
			session := s.open(s.dialSealed(name), s.one)
			s.run(session, "debit no. 1").wantAnswer()
			next := s.profile.request(s.signer, session.ID(), 2, "the relay's")
			sendPlainly("the next scenario", next, scenario.CodeNotSealed)
			sendPlainly("a scenario out of turn", s.profile.request(s.signer, session.ID(), 9, "the relay's"), scenario.CodeNotSealed)
			sendPlainly("an opener", s.profile.opener(s.signer), scenario.CodeNotSealed)
			sendPlainly("the other profile's opener", s.profile.other().opener(s.signer), scenario.CodeNotSealed)
			bare := []byte(next.SignedScenario)
			s.inject(name+", a bare scenario", s.one, name, hexDigest(bare), bare, scenario.CodeNotSealed)
			stop := s.profile.signed(s.signer, scenario.Scenario{SessionID: []byte(session.ID()), Counter: 2})
			if s.profile.isJWT {
				stop = api.Request{Op: api.StopCardSession, SessionID: session.ID()}
			}
			sendPlainly("the session's end", stop, scenario.CodeNotSealed)
			for what, impostor := range s.impostorsOf(name) {
				s.wantUnopened(name+", sealed by "+what, s.one, name, s.sealAs(impostor, next))
			}
			s.wantRuns([]string{"debit no. 1"}, nil)

			// The control: with the client's own key, the same forgery runs.
			s.deliver(session.requests, s.sealAs(s.issue(name), next))
			s.runAhead(session, 3, "debit no. 3").wantAnswer()
			s.finish(s.open(session.producer, s.one), "debit no. 4").wantAnswer()
			s.wantRuns([]string{"the relay's", "debit no. 3", cardReset, "debit no. 4"}, nil)

			// What "sealed = true" adds: without it the relay can hold a free card, until the client itself opens.
			sendPlainly("an opener on a free card", jwtProfile.opener(nil), plainOpenerOnAFreeCard)
			s.finish(s.open(session.producer, s.one), "debit no. 5").wantAnswer()
			s.wantRuns([]string{"debit no. 5"}, nil)
		}
	})
}

func TestRelayGainsNothingByAnOldStatus(t *testing.T) {
	inSealedSeats(t, func(t *testing.T, s *sealedSeat) {
		session := s.open(s.dialSealed("practice"), s.one)
		old := s.latestStatus(s.one)
		s.withhold(s.one.Status())
		s.restart(s.one)
		s.retain(s.one.Status(), old)

		newcomer := s.dialSealed("pharmacy")
		opening := s.beginOpen(newcomer, s.one)
		s.run(session, "debit to an old key").wantDoubt(scenario.CodeNotSealed)
		opening.wantRefusal(scenario.CodeNotSealed)
		s.wantRuns(nil, nil)

		s.retain(s.one.Status(), s.latestStatus(s.one))
		s.finish(s.open(newcomer, s.one), "debit no. 1").wantAnswer()
		wantRun(t, s.one.card, "debit no. 1")
	})
}

func TestSealedClientFollowsARestart(t *testing.T) {
	inSealedSeats(t, func(t *testing.T, s *sealedSeat) {
		producer := s.dialSealed("practice")
		s.finish(s.open(producer, s.one), "debit no. 1").wantAnswer()
		s.restart(s.one)
		session := s.open(producer, s.one)

		// The restarted gateway truly says that it knows no such session or card, of a scenario that has run.
		s.withhold(session.replies)
		call, _ := s.catch(session.replies, func() *producerCall { return s.run(session, "debit no. 2") })
		s.restart(s.one)
		s.beHonest()
		if s.profile.isJWT {
			call.wantDoubt(scenario.CodeUnknownSession)
		} else {
			call.wantDoubt(scenario.CodeUnknownHandle)
		}

		s.finish(s.open(producer, s.one), "debit no. 3").wantAnswer()
		wantRun(t, s.one.card, "debit no. 1", cardReset, "debit no. 2", cardReset, "debit no. 3")
	})
}
