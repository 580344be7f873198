package request

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"slices"
	"strings"

	"apdugate/agent/api"
	"apdugate/agent/internal/verified"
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
		r.ID = leadingID(document)
		err = malformed("the request is larger than the limit of %d MiB", api.MaxRequestSize>>20)
	case len(payload) == 0:
		err = malformed("the request is empty")
	case isJSON:
		err = r.decode(document)
	default:
		r.Op = api.SecureSendAPDU
		r.bare = payload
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
		var id string
		if key == "id" && json.Unmarshal(value, &id) == nil {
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
	return r.check()
}

func (r *request) check() error {
	fields := []string{r.ID, r.Context.Mandant, r.Context.Workplace, r.Context.User, r.CardHandle, r.SessionID}
	if slices.ContainsFunc(fields, func(field string) bool { return len(field) > maxFieldSize }) {
		return malformed("an id, a handle or a part of the context is longer than the limit of %d bytes", maxFieldSize)
	}
	if r.ID == "" {
		return malformed("the request has no id")
	}
	if err := pace.CheckCAN(r.CAN); err != nil && r.CAN != "" {
		return malformed("can: %v", err)
	}
	switch r.Op {
	case api.SecureSendAPDU, api.GetCards, api.StartCardSession:
		return nil
	case api.StopCardSession:
		if r.SessionID == "" {
			return malformed("StopCardSession needs a sessionId")
		}
		return nil
	}
	return malformed("op is %.40q; it must be SecureSendAPDU, GetCards, StartCardSession or StopCardSession", r.Op)
}

// signedScenario takes it apart, in whichever form it came.
func (r *request) signedScenario() (*verified.Signed, error) {
	if r.bare != nil {
		return verified.Open(r.bare, envelope.Beside{})
	}
	data, beside, err := r.Signed()
	if err != nil {
		return nil, err
	}
	return verified.Open(data, beside)
}
