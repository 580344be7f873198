package inspect

import (
	"encoding/hex"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/google/uuid"

	"apdugate/agent/api"
	"apdugate/cmd/internal/transcript"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
	"apdugate/scenario/text"
)

// Report is all that was found out. Its JSON is what "inspect --json" prints, and its text may come from anyone.
type Report struct {
	Kind           string                `json:"kind"`
	Outcome        string                `json:"outcome,omitempty"`
	Note           string                `json:"note,omitempty"`
	SealingKey     *SealingKey           `json:"sealingKey,omitempty"`
	Signer         *Certificate          `json:"signer,omitempty"`
	SessionID      string                `json:"sessionId,omitempty"`
	Counter        *int                  `json:"sequenceCounter,omitempty"`
	TimeSpanMillis *int64                `json:"timeSpan,omitempty"`
	Elements       []Element             `json:"elements,omitempty"`
	Responses      []transcript.Response `json:"responses,omitempty"`
	Cards          []api.Card            `json:"cards,omitempty"`
	VerifiedAt     time.Time             `json:"verifiedAt,omitzero"`
	Checks         []Check               `json:"checks"`
	Exchanges      []Exchange            `json:"exchanges,omitempty"`
}

// Element is one of a scenario, as a line of a script.
type Element struct {
	Line    string `json:"line"`
	Meaning string `json:"meaning,omitempty"`
}

// Check is one that a gateway would make.
type Check struct {
	Name    string        `json:"name"`
	Result  Result        `json:"result"`
	Code    scenario.Code `json:"code,omitempty"`
	Message string        `json:"message,omitempty"`
}

// Result is how a check went.
type Result string

// The results.
const (
	OK         Result = "ok"
	Failed     Result = "failed"
	NotChecked Result = "not checked"
)

// FirstFailure returns nil if no check has failed.
func (r *Report) FirstFailure() error {
	for _, check := range r.Checks {
		switch {
		case check.Result == Failed && check.Code == 0:
			return fmt.Errorf("the %s check failed", check.Name)
		case check.Result == Failed:
			return fmt.Errorf("the %s check failed with %d", check.Name, int(check.Code))
		}
	}
	for i, exchange := range r.Exchanges {
		if err := exchange.FirstFailure(); err != nil {
			return fmt.Errorf("exchange %d: %w", i+1, err)
		}
	}
	return nil
}

func (r *Report) addCheck(name string, err error) {
	check := Check{Name: name, Result: OK}
	if err != nil {
		check = Check{Name: name, Result: Failed, Code: scenario.CodeOf(err), Message: scenario.MessageOf(err)}
	}
	r.Checks = append(r.Checks, check)
}

// failCheck is for a check that no gateway makes, and that therefore has no code.
func (r *Report) failCheck(name, why string) {
	r.Checks = append(r.Checks, Check{Name: name, Result: Failed, Message: why})
}

func (r *Report) skipCheck(name, why string) {
	r.Checks = append(r.Checks, Check{Name: name, Result: NotChecked, Message: why})
}

func (r *Report) addScenario(s scenario.Scenario, parseErr error) {
	if parseErr == nil {
		r.SessionID = describeSessionID(s.SessionID)
		r.Counter = new(s.Counter)
		r.TimeSpanMillis = new(s.TimeSpan.Milliseconds())
	}
	r.addElements(s.Elements, parseErr)
}

func (r *Report) addElements(elements scenario.Scenario7816, parseErr error) {
	for _, element := range elements {
		r.Elements = append(r.Elements, Element{Line: element.String(), Meaning: meaningOf(element)})
	}
	r.addCheck("content", parseErr)
}

func (r *Report) addResults(results scenario.ResultList, parseErr error) {
	for _, response := range results {
		r.Responses = append(r.Responses, transcript.OfResponse(response))
	}
	r.addCheck("content", parseErr)
}

func describeSessionID(id []byte) string {
	if binary, err := uuid.FromBytes(id); err == nil {
		return binary.String()
	}
	if utf8.Valid(id) && text.Printable(string(id)) == string(id) {
		return string(id)
	}
	return hex.EncodeToString(id)
}

func meaningOf(element scenario.Element) string {
	switch element := element.(type) {
	case scenario.Command:
		return apdu.Describe(element)
	case scenario.Expect:
		var meanings []string
		for _, status := range element {
			meanings = append(meanings, status.Meaning())
		}
		return strings.Join(meanings, ", ")
	}
	return ""
}
