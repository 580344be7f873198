package agent

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"strings"

	"apdugate/agent/api"
	"apdugate/drivers/pace"
	"apdugate/scenario"
	"apdugate/scenario/envelope"
	"apdugate/scenario/text"
)

// maxFieldSize bounds the ids in a request, which are kept and logged.
const maxFieldSize = 256

// request is a payload after row 1 of TAB_KON_271, checkArguments.
type request struct {
	api.Request
	// bare is the payload itself where no JSON was around it.
	bare []byte
	size int
}

func malformed(format string, args ...any) error {
	return scenario.Errorf(scenario.CodeMalformed, format, args...)
}

// parseRequest always returns an ID to reply to: the request's own if it can
// be read, and else the payload's hash.
func parseRequest(payload []byte) (request, error) {
	r := request{size: len(payload)}
	var err error
	document, isJSON := asJSON(payload)
	switch {
	case len(payload) > api.MaxRequestSize:
		r.ID, err = leadingID(document), malformed("the request is larger than the limit of %d MiB", api.MaxRequestSize>>20)
	case len(payload) == 0:
		err = malformed("the request is empty")
	case isJSON:
		err = r.decode(document)
	default:
		r.Op, r.bare = api.SecureSendAPDU, payload
	}
	if r.ID == "" || len(r.ID) > maxFieldSize {
		sum := sha256.Sum256(payload)
		r.ID = hex.EncodeToString(sum[:])
	}
	return r, err
}

func asJSON(payload []byte) ([]byte, bool) {
	if len(payload) == 0 || payload[0] == 0x30 {
		return nil, false
	}
	if !bytes.HasPrefix(payload, []byte(`{"`)) { // perhaps a file, sent as an editor saved it
		payload = []byte(strings.TrimSpace(text.Decode(payload)))
	}
	return payload, bytes.HasPrefix(payload, []byte("{"))
}

// leadingID finds the id in a JSON object that may be cut short or broken further on.
func leadingID(document []byte) string {
	decoder := json.NewDecoder(bytes.NewReader(document))
	_, err := decoder.Token()
	for err == nil && decoder.More() {
		var key json.Token
		var value json.RawMessage
		if key, err = decoder.Token(); err == nil {
			err = decoder.Decode(&value)
		}
		if id := ""; key == "id" && json.Unmarshal(value, &id) == nil {
			return id
		}
	}
	return ""
}

func (r *request) decode(document []byte) error {
	err := json.Unmarshal(document, &r.Request)
	if wrongType, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return malformed("%s must not be a JSON %.20s", wrongType.Field, strings.Fields(wrongType.Value)[0])
	}
	if err != nil {
		r.ID = leadingID(document)
		return malformed("the request is not valid JSON")
	}
	for _, field := range []string{r.ID, r.Context.Mandant, r.Context.Workplace, r.Context.User, r.CardHandle, r.SessionID} {
		if len(field) > maxFieldSize {
			return malformed("an id, a handle or a part of the context is longer than the limit of %d bytes", maxFieldSize)
		}
	}
	switch {
	case r.ID == "":
		return malformed("the request has no id")
	case r.CAN != "" && pace.CheckCAN(r.CAN) != nil:
		return malformed("can: %v", pace.CheckCAN(r.CAN))
	case r.Op == api.StopCardSession && r.SessionID == "":
		return malformed("StopCardSession needs a sessionId")
	case r.Op != api.SecureSendAPDU && r.Op != api.GetCards && r.Op != api.StartCardSession && r.Op != api.StopCardSession:
		return malformed("op is %.40q; it must be SecureSendAPDU, GetCards, StartCardSession or StopCardSession", r.Op)
	}
	return nil
}

// envelope takes the signed scenario apart, in whichever form it came.
func (r *request) envelope() (_ *envelope.Envelope, err error) {
	signed, beside := r.bare, envelope.Beside{}
	if signed == nil {
		if signed, beside, err = r.Signed(); err != nil {
			return nil, err
		}
	}
	e, err := envelope.Parse(signed, beside)
	if err == nil && e.Content == nil {
		return nil, envelope.ErrNoContent
	}
	return e, err
}
