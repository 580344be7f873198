package demo

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/google/uuid"

	"apdugate/agent/client"
	"apdugate/agent/sandbox"
	"apdugate/scenario"
)

const (
	// minSecret is the shortest that does not turn up in ciphertext by chance, as a bare status word would.
	minSecret = 5
	// maxLayers is enough for a command in hex, in a JWT, in a JWS.
	maxLayers = 3
)

// secret is something that the broker must not see.
type secret struct {
	kind  string
	value []byte
}

type secrets []secret

func (s *secrets) add(kind string, value []byte) {
	if len(value) >= minSecret {
		*s = append(*s, secret{kind, value})
	}
}

func (s *secrets) addSession(session *client.Session) {
	id := uuid.MustParse(session.ID())
	s.add("session id", id[:])
	s.add("session id", []byte(session.ID()))
}

func (s *secrets) addRun(script scenario.Scenario7816, results scenario.ResultList) {
	for _, step := range script.Steps() {
		s.add("command", step.Command)
	}
	for _, response := range results {
		s.add("response", response)
	}
}

// foundIn returns the kinds of those that a message holds, as they are or encoded.
func (s secrets) foundIn(messages []sandbox.Message) []string {
	var kinds []string
	for _, message := range messages {
		for _, reading := range readingsOf(message.Payload, maxLayers) {
			for _, secret := range s {
				if bytes.Contains(reading, secret.value) {
					kinds = append(kinds, secret.kind)
				}
			}
		}
	}
	slices.Sort(kinds)
	return slices.Compact(kinds)
}

var encodedWord = regexp.MustCompile(`[\w+/-]{8,}`)

// readingsOf returns data, and whatever in it decodes as hex or base64.
func readingsOf(data []byte, layers int) [][]byte {
	readings := [][]byte{data}
	if layers == 0 {
		return readings
	}
	decoders := []func(string) ([]byte, error){
		hex.DecodeString, base64.RawStdEncoding.DecodeString, base64.RawURLEncoding.DecodeString,
	}
	for _, word := range encodedWord.FindAll(data, -1) {
		for _, decode := range decoders {
			if decoded, err := decode(string(word)); err == nil {
				readings = append(readings, readingsOf(decoded, layers-1)...)
			}
		}
	}
	return readings
}

// showBrokersView is the last step of every tour.
func (d *Demo) showBrokersView(ctx context.Context) error {
	messages, err := d.tap.Stop(ctx)
	if err != nil {
		return err
	}
	for _, topic := range []string{sandbox.Device.Request(sandbox.Client), sandbox.Device.Reply(sandbox.Client)} {
		first := slices.IndexFunc(messages, func(m sandbox.Message) bool { return m.Topic == topic })
		if first < 0 {
			return fmt.Errorf("the broker showed nothing on %s", topic)
		}
		payload := messages[first].Payload
		d.out.Line(fmt.Sprintf("%-30s  %4d bytes  %.30s...", topic, len(payload), payload))
	}
	if len(d.secrets) == 0 {
		return errors.New("there is nothing to search the messages for")
	}
	if found := d.secrets.foundIn(messages); len(found) > 0 {
		return fmt.Errorf("the broker could read: %s", strings.Join(found, ", "))
	}
	d.out.Line(fmt.Sprintf("searched all %d messages: no command, response or session id", len(messages)))
	d.out.Line("it can still read topics, sizes, times, the gateway's status and its events")
	return nil
}
