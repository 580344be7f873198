package api

import (
	"fmt"
	"time"

	"apdugate/scenario"
	"apdugate/scenario/text"
)

// Op names an operation.
type Op string

// The operations.
const (
	SecureSendAPDU   Op = "SecureSendAPDU"
	GetCards         Op = "GetCards"
	StartCardSession Op = "StartCardSession"
	StopCardSession  Op = "StopCardSession"
)

// Context says on whose behalf a client calls. The mandant and the workplace
// may be left out where the gateway admits only one.
type Context struct {
	Mandant   string `json:"mandantId,omitempty"`
	Workplace string `json:"workplaceId,omitempty"`
	User      string `json:"userId,omitempty"`
}

// Request is what a client publishes.
type Request struct {
	// ID is the client's choice. Repeating it with the same bytes is a safe retry.
	ID      string  `json:"id"`
	Op      Op      `json:"op"`
	Context Context `json:"context,omitzero"`
	// CardHandle may be left out where the client reaches only one card that can be used.
	CardHandle string `json:"cardHandle,omitempty"`
	// SignedScenario is a base64 CMS with its content, or a compact JWT.
	SignedScenario string `json:"signedScenario,omitempty"`
	// Document and Signature are the base64 parts of a detached CMS.
	Document  string `json:"document,omitempty"`
	Signature string `json:"signature,omitempty"`
	// Certificate is the signer's, in base64, where the CMS lacks it.
	Certificate string `json:"certificate,omitempty"`
	// CAN is the six digits printed on a contactless eGK, for the request that opens a session.
	CAN string `json:"can,omitempty"`
	// SessionID is for StopCardSession.
	SessionID string `json:"sessionId,omitempty"`
}

// Verdict is a reply's status.
type Verdict string

// The verdicts.
const (
	OK      Verdict = "OK"
	Warning Verdict = "Warning"
	Error   Verdict = "Error"
)

// Reply answers one request.
type Reply struct {
	ID      string        `json:"id"`
	Status  Verdict       `json:"status"`
	Code    scenario.Code `json:"code,omitempty"`
	Message string        `json:"message,omitempty"`

	SessionID  string `json:"sessionId,omitempty"`
	CardHandle string `json:"cardHandle,omitempty"`
	// ResultList is the DER of the responses to a CMS scenario.
	ResultList []byte `json:"resultList,omitempty"`
	// Responses, in lower-case hex, and TimeSpan, in milliseconds, answer a JWT scenario.
	Responses []string `json:"responses,omitzero"`
	TimeSpan  *int     `json:"timeSpan,omitempty"`
	// InDoubt says that the card may have run more than the responses show.
	InDoubt bool `json:"inDoubt,omitempty"`

	Cards []Card `json:"cards,omitzero"`
	// BootID changes when the gateway restarts, and so forgets what it has run.
	BootID string `json:"bootId"`

	// Request is the SHA-256, in hex, of a sealed request's JWS payload. Only its sealed reply has these three.
	Request string `json:"request,omitempty"`
	// Client is who has signed the request, and Time when it was answered, by the gateway's clock.
	Client string    `json:"client,omitempty"`
	Time   time.Time `json:"time,omitzero"`
}

// Results decodes the responses of either profile.
func (r Reply) Results() (scenario.ResultList, error) {
	var results scenario.ResultList
	if r.ResultList != nil {
		err := results.UnmarshalBinary(r.ResultList)
		return results, err
	}
	for i, digits := range r.Responses {
		response, err := text.Hex(digits)
		if err != nil || len(response) < 2 {
			return nil, fmt.Errorf("response %d is not hex with a status word", i+1)
		}
		results = append(results, response)
	}
	return results, nil
}

// Card is an inserted card.
type Card struct {
	// Handle is random and lasts for one insertion.
	Handle string `json:"cardHandle"`
	// Type is "eGK", "HBA", "SMC-B" or "UNKNOWN".
	Type   string `json:"cardType"`
	Reader string `json:"reader"`
	// ATR is in lower-case hex. It is left out of [Status], since some hold a serial number.
	ATR    string `json:"atr,omitempty"`
	Locked bool   `json:"locked"`
	// Fault says why the card cannot be used for now, if it cannot.
	Fault string `json:"fault,omitempty"`
}
