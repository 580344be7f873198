//go:build e2e

package e2e

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/control"
	"apdugate/drivers/sim"
	"apdugate/scenario"
)

type secretKind string

const (
	secretCommand   secretKind = "command"
	secretResponse  secretKind = "response"
	labelInside     secretKind = "label"
	secretCAN       secretKind = "CAN"
	secretSessionID secretKind = "session id"
)

type sessionSecret struct {
	kind  secretKind
	value string
}

type foundSecret struct {
	sessionSecret
	topic string
}

// secretList is what the relay must not learn. It is safe for concurrent use.
type secretList struct {
	mu sync.Mutex
	// spellings has the ways in which each may be written, short of base64.
	spellings map[sessionSecret][][]byte
}

func (l *secretList) add(kind secretKind, value []byte, otherSpellings ...[]byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.spellings == nil {
		l.spellings = map[sessionSecret][][]byte{}
	}
	var all [][]byte
	for _, raw := range append(otherSpellings, value) {
		all = append(all, raw, fmt.Appendf(nil, "%x", raw), fmt.Appendf(nil, "%X", raw))
	}
	l.spellings[sessionSecret{kind: kind, value: string(value)}] = all
}

func (l *secretList) addLabel(label string) {
	l.add(secretCommand, labelled(label))
	l.add(secretResponse, []byte(label+"\x90\x00"))
	l.add(labelInside, []byte(label))
}

func (l *secretList) addSessionID(text string) {
	id := uuid.MustParse(text)
	l.add(secretSessionID, []byte(text), []byte(strings.ToUpper(text)), id[:])
}

var sealedSessionInLog = regexp.MustCompile(`sealed=true.* session=(\S+)`)

// addSealedSessionsIn takes the ids from a gateway's log, which has those too that no producer was told.
func (l *secretList) addSealedSessionsIn(log string) {
	for _, match := range sealedSessionInLog.FindAllStringSubmatch(log, -1) {
		l.addSessionID(match[1])
	}
}

func (l *secretList) findIn(messages []carriedMessage) (found []foundSecret) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, m := range messages {
		readings := bytes.Join(readingsOf(slices.Concat([]byte(m.topic+"\n"), m.payload)), []byte("\n"))
		for secret, spellings := range l.spellings {
			if slices.ContainsFunc(spellings, func(spelling []byte) bool { return holdsSpelling(readings, spelling) }) {
				found = append(found, foundSecret{sessionSecret: secret, topic: m.topic})
			}
		}
	}
	return found
}

// holdsSpelling takes six digits for a CAN only where they stand alone, since a digest may hold them by chance.
func holdsSpelling(text, spelling []byte) bool {
	if !bytes.Contains(text, spelling) {
		return false
	}
	if len(spelling) != 6 || len(bytes.Trim(spelling, "0123456789")) > 0 {
		return true
	}
	return regexp.MustCompile(`(^|[^0-9A-Za-z])` + string(spelling) + `($|[^0-9A-Za-z])`).Match(text)
}

// readingsOf returns a text, and all that it says as base64 or base64url: at each alignment, and at any depth.
func readingsOf(text []byte) [][]byte {
	const shortestWord = 7 // which holds five bytes
	readings := [][]byte{text}
	inOneAlphabet := make([]byte, len(text))
	for i, c := range text {
		switch {
		case c == '-':
			c = '+'
		case c == '_':
			c = '/'
		case c >= 'a' && c <= 'z', c >= 'A' && c <= 'Z', c >= '/' && c <= '9', c == '+':
		default:
			c = ' '
		}
		inOneAlphabet[i] = c
	}
	for word := range bytes.FieldsSeq(inOneAlphabet) {
		for skipped := 0; skipped < 4 && len(word)-skipped >= shortestWord; skipped++ {
			digits := word[skipped:]
			if len(digits)%4 == 1 {
				digits = digits[:len(digits)-1]
			}
			readings = append(readings, readingsOf(must(base64.RawStdEncoding.AppendDecode(nil, digits)))...)
		}
	}
	return readings
}

func TestSearchFindsASecretInEachEncoding(t *testing.T) {
	encodings := map[string]func([]byte) string{
		"raw":       func(b []byte) string { return string(b) },
		"hex":       hex.EncodeToString,
		"HEX":       func(b []byte) string { return fmt.Sprintf("%X", b) },
		"base64":    base64.StdEncoding.EncodeToString,
		"base64url": base64.RawURLEncoding.EncodeToString,
	}
	for _, value := range []string{"\xFB\xFF\xFE\xFB\xEF\xBE", sim.DefaultCAN} {
		var secrets secretList
		secrets.add(labelInside, []byte(value))
		for name, encode := range encodings {
			for alignment := range 3 * 4 {
				before := strings.Repeat("\x00", alignment%3)
				inner := strings.Repeat("A", alignment/3) + encode([]byte("\x00"+before+value+"\x00"))
				for _, payload := range []string{inner, encodings["base64url"]([]byte(before + inner))} {
					if len(secrets.findIn([]carriedMessage{{payload: []byte(payload)}})) != 1 {
						t.Errorf("%q is not found as %s in %q", value, name, payload)
					}
				}
			}
			if found := secrets.findIn([]carriedMessage{{payload: []byte(encode([]byte("321321")))}}); found != nil {
				t.Errorf("found %q in something else", found)
			}
		}
	}
}

// liveThroughEverything has sessions end in each way: finished, timed out, released, and with a contactless card.
func (s *sealedSeat) liveThroughEverything(t *testing.T, p seatProducer) {
	session := s.open(p, s.one)
	s.run(session, "debit no. 1").wantAnswer()
	s.finish(session, "debit no. 2").wantAnswer()

	mark := s.mark()
	session = s.openWith(p, s.one, client.SessionOptions{TimeSpan: time.Millisecond})
	if s.profile.isJWT { // its first scenario sets the timer
		must(session.Run(t.Context(), nil))
		s.next(mark, s.one.Event(api.SessionTimeout))
		s.run(session, "debit too late").wantRefusal(s.profile.wrongSession)
	} else {
		s.next(mark, s.one.Event(api.ScenarioTimeout))
		s.run(session, "debit too late").wantRefusal(scenario.CodeTooLate)
	}

	session = s.open(p, s.one)
	technician := must(control.Dial(t.Context(), s.file(s.one, ".sock")))
	defer technician.Close()
	must(technician.Do(t.Context(), control.Request{Op: control.Unlock}))
	s.next(mark, s.one.Event(api.SessionReleased))
	s.run(session, "debit when released").wantRefusal(s.profile.wrongSession)
	s.wantRuns([]string{"debit no. 1", "debit no. 2"}, nil)

	s.readByRadio(t, p)
}

func (s *sealedSeat) readByRadio(t *testing.T, p seatProducer) {
	egk := madeUpEGK()
	card := sim.Record(egk.card().Contactless(sim.DefaultCAN))
	mark := s.mark()
	s.two.reader.Remove()
	s.next(mark, s.two.Event(api.CardRemoved))
	s.two.reader.Insert(card)
	s.next(mark, s.two.Event(api.CardInserted))
	s.secrets.add(secretCommand, readGDO.Steps()[0].Command)
	s.secrets.add(secretResponse, egk.gdo())

	_, err := s.tryOpen(t.Context(), p, s.two, client.SessionOptions{CAN: "907531"})
	wantCode(t, "a wrong CAN", err, scenario.CodePACE)
	session := s.openWith(p, s.two, client.SessionOptions{CAN: sim.DefaultCAN})
	card.Take()
	mark = s.mark()
	must(session.Run(t.Context(), readGDO))
	s.deliver(session.requests, s.next(mark, session.requests))
	if results := must(session.Finish(t.Context(), readGDO)); !bytes.Equal(results[0].Data(), egk.gdo()) {
		t.Errorf("the producer read %X", results)
	}
	if commands := card.TakeCommands(); len(commands) != 2 {
		t.Errorf("for two reads and a replay, the card saw %X", commands)
	}
}

func TestRelayReadsNothingOfSealedSessions(t *testing.T) {
	inSealedSeats(t, func(t *testing.T, s *sealedSeat) { s.liveThroughEverything(t, s.dialSealed("pharmacy")) })
}

// This is the control for the search that ends each test of a sealed seat.
func TestRelayReadsEverythingOfPlainSessions(t *testing.T) {
	forEachProfile(t, func(t *testing.T, profile sessionProfile) {
		s := takeSealedSeat(t, profile)
		s.liveThroughEverything(t, s.dial(client.Options{Name: "pharmacy"}))
		found := s.learned()
		for secret := range s.secrets.spellings {
			wasNeverAnswered := secret.kind == secretResponse && strings.HasPrefix(secret.value, "debit") &&
				!strings.HasPrefix(secret.value, "debit no.")
			isFound := slices.ContainsFunc(found, func(f foundSecret) bool { return f.sessionSecret == secret })
			if isFound == wasNeverAnswered {
				t.Errorf("the %s %q: found is %t", secret.kind, secret.value, isFound)
			}
		}
		topics := []string{s.one.Request("pharmacy"), s.one.Reply("pharmacy"), s.one.Event(api.SessionReleased)}
		if profile.isJWT { // the other profile's timeout names no session
			topics = append(topics, s.one.Event(api.SessionTimeout))
		}
		for _, topic := range topics {
			if !slices.ContainsFunc(found, func(f foundSecret) bool { return f.kind == secretSessionID && f.topic == topic }) {
				t.Errorf("no session id was found on %s", topic)
			}
		}
	})
}
