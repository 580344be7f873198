// Package jwt holds the JSON of gematik's signed scenarios, for the package
// that writes them and the one that reads them.
package jwt

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"apdugate/scenario"
	"apdugate/scenario/apdu"
	"apdugate/scenario/text"
)

// Fixed values of the profile.
const (
	Type      = "JWT"
	Algorithm = "ES256"
	MaxSteps  = 63

	messageType    = "StandardScenario"
	messageVersion = "1.0.0"
)

// Header is the JOSE header.
type Header struct {
	Type      string   `json:"typ"`
	Algorithm string   `json:"alg"`
	Chain     Chain    `json:"x5c"`
	Staple    string   `json:"stpl,omitempty"`
	Critical  []string `json:"crit,omitempty"`
}

// Chain holds base64 certificates, the signer's first.
type Chain []string

// UnmarshalJSON also takes a lone string, which gematik's sample server writes.
func (c *Chain) UnmarshalJSON(data []byte) error {
	if len(data) > 0 && data[0] == '"' {
		*c = Chain{""}
		return json.Unmarshal(data, &(*c)[0])
	}
	return json.Unmarshal(data, (*[]string)(c))
}

// Pointers and nil slices tell a missing member from a zero one.
type claims struct {
	Message *message `json:"message"`
}

type message struct {
	Type      string `json:"type"`
	Version   string `json:"version"`
	SessionID string `json:"clientSessionId"`
	Counter   *int32 `json:"sequenceCounter"`
	TimeSpan  *int32 `json:"timeSpan"`
	Steps     []step `json:"steps"`
}

type step struct {
	Command string   `json:"commandApdu"`
	Expect  []string `json:"expectedStatusWords"`
}

// Encode returns the claims for a scenario whose SessionID is the id as text.
// The profile has no place for log elements.
func Encode(s scenario.Scenario) ([]byte, error) {
	if err := s.Validate(); err != nil {
		return nil, err
	}
	m := message{
		Type: messageType, Version: messageVersion, SessionID: string(s.SessionID),
		Counter: new(int32(s.Counter)), TimeSpan: new(int32(s.TimeSpan.Milliseconds())), Steps: []step{},
	}
	for _, from := range s.Elements.Steps() {
		to := step{Command: hex.EncodeToString(from.Command)}
		for _, status := range from.Expect {
			to.Expect = append(to.Expect, hex.EncodeToString(apdu.NewResponse(nil, status)))
		}
		m.Steps = append(m.Steps, to)
	}
	if _, err := m.scenario(); err != nil {
		return nil, invalid(err)
	}
	return json.Marshal(claims{Message: &m})
}

// Decode reads claims. Even with an error, the result has the session id if
// there was one to find.
func Decode(payload []byte) (scenario.Scenario, error) {
	var c claims
	err := json.Unmarshal(payload, &c)
	if c.Message == nil {
		return scenario.Scenario{}, invalid(errors.New(`the payload is not JSON with a "message" claim`))
	}
	s := scenario.Scenario{}
	if typeErr, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		err = fmt.Errorf("%s has the wrong type or range", typeErr.Field)
	} else if err == nil {
		s, err = c.Message.scenario()
	}
	s.SessionID = []byte(c.Message.SessionID)
	if err != nil {
		return s, invalid(err)
	}
	return s, nil
}

func invalid(err error) error {
	return scenario.Errorf(scenario.CodeInvalidContent, "JWT scenario: %s", scenario.MessageOf(err))
}

func (m *message) scenario() (scenario.Scenario, error) {
	var s scenario.Scenario
	switch {
	case m.Type != messageType || m.Version != messageVersion:
		return s, fmt.Errorf("the message is %.40q version %.20q, not %s %s",
			m.Type, m.Version, messageType, messageVersion)
	case m.SessionID == "" || m.Counter == nil || m.TimeSpan == nil || m.Steps == nil:
		return s, errors.New("clientSessionId, sequenceCounter, timeSpan and steps are all required")
	case len(m.Steps) > MaxSteps:
		return s, fmt.Errorf("there are %d steps; the limit is %d", len(m.Steps), MaxSteps)
	}
	s = scenario.Scenario{
		SessionID: []byte(m.SessionID),
		Counter:   int(*m.Counter),
		TimeSpan:  time.Duration(*m.TimeSpan) * time.Millisecond,
	}
	if err := s.Validate(); err != nil {
		return s, err
	}
	for i, from := range m.Steps {
		expect, command, err := from.elements()
		if err != nil {
			return s, fmt.Errorf("step %d: %s", i+1, scenario.MessageOf(err))
		}
		s.Elements = append(s.Elements, expect, command)
	}
	return s, nil
}

// elements allows an empty list of status words, which then matches no answer.
func (s step) elements() (scenario.Expect, scenario.Command, error) {
	if s.Command == "" || s.Expect == nil {
		return nil, nil, errors.New("commandApdu and expectedStatusWords are both required")
	}
	command, err := text.Hex(s.Command)
	if err != nil {
		return nil, nil, errors.New("commandApdu is not hex")
	}
	expect := scenario.Expect{}
	for _, word := range s.Expect {
		raw, err := text.Hex(word)
		if err != nil || len(raw) != 2 {
			return nil, nil, errors.New("a status word has four hex digits")
		}
		expect = append(expect, apdu.Response(raw).Status())
	}
	return expect, command, scenario.Command(command).Validate()
}
