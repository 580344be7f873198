package scenario

import (
	"bytes"
	"cmp"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"apdugate/scenario/apdu"
)

// UnmarshalBinary decodes strict DER and validates all of it. The error is an
// [*Error]. Of several faults it reports the one that the protocol ranks first:
// [CodeMalformed] for too many commands, then [CodeUnknownElement], then
// [CodeInvalidContent].
func (s *Scenario) UnmarshalBinary(der []byte) error {
	body, err := wholeSequence(der, "Scenario")
	if err != nil {
		return err
	}
	if err := readVersion(&body, "Scenario"); err != nil {
		return err
	}
	var decoded Scenario
	var milliseconds int32
	if !body.ReadASN1Bytes(&decoded.SessionID, asn1.OCTET_STRING) ||
		!body.ReadASN1Integer(&decoded.Counter) || !body.ReadASN1Integer(&milliseconds) {
		return invalid("the Scenario lacks a DER session id, sequence counter or time span")
	}
	decoded.SessionID = bytes.Clone(decoded.SessionID)
	decoded.TimeSpan = time.Duration(milliseconds) * time.Millisecond
	if err := decoded.Elements.UnmarshalBinary(body); err != nil {
		return err
	}
	if err := decoded.Validate(); err != nil {
		return err
	}
	*s = decoded
	return nil
}

// UnmarshalBinary decodes strict DER, with the errors of [Scenario.UnmarshalBinary].
// It accepts a list that does not start with expected status words.
func (list *Scenario7816) UnmarshalBinary(der []byte) error {
	body, err := wholeSequence(bytes.Clone(der), "Scenario7816")
	if err != nil {
		return err
	}
	if err := readVersion(&body, "Scenario7816"); err != nil {
		return err
	}
	elements, err := wholeSequence(body, "element list")
	if err != nil {
		return err
	}
	if err := survey(elements); err != nil {
		return err
	}
	var decoded Scenario7816
	for !elements.Empty() {
		element, ok := readElement(&elements)
		if !ok {
			return invalid("element %d is not valid DER of its type", len(decoded)+1)
		}
		decoded = append(decoded, element)
	}
	if err := decoded.validate(); err != nil {
		return err
	}
	*list = decoded
	return nil
}

// survey looks at the tags alone, for the faults that outrank bad content
// anywhere in the list.
func survey(elements cryptobyte.String) error {
	var unknown error
	commands := 0
	for n := 1; !elements.Empty(); n++ {
		switch tag := asn1.Tag(elements[0]); {
		case tag == asn1.OCTET_STRING:
			commands++
		case tag != asn1.SEQUENCE && tag != asn1.SET && unknown == nil:
			unknown = Errorf(CodeUnknownElement, "element %d has the unknown tag %02X", n, byte(tag))
		}
		var skipped cryptobyte.String
		if !elements.ReadAnyASN1(&skipped, new(asn1.Tag)) {
			break
		}
	}
	return cmp.Or(checkCommandCount(commands), unknown)
}

func readElement(elements *cryptobyte.String) (Element, bool) {
	var body cryptobyte.String
	var tag asn1.Tag
	if !elements.ReadAnyASN1(&body, &tag) {
		return nil, false
	}
	switch tag {
	case asn1.SEQUENCE:
		var expect Expect
		for !body.Empty() {
			var status uint16
			if !body.ReadASN1Integer(&status) {
				return nil, false
			}
			expect = append(expect, apdu.Status(status))
		}
		return expect, true
	case asn1.SET:
		var level int32
		var message []byte
		ok := body.ReadASN1Integer(&level) && body.ReadASN1Bytes(&message, asn1.UTF8String) && body.Empty()
		return Log{Level: Level(level), Message: string(message)}, ok
	default:
		return Command(body[:len(body):len(body)]), true
	}
}

// UnmarshalBinary decodes strict DER.
func (results *ResultList) UnmarshalBinary(der []byte) error {
	body, err := wholeSequence(der, "ResultList")
	if err != nil {
		return err
	}
	var decoded ResultList
	for !body.Empty() {
		var response []byte
		if !body.ReadASN1Bytes(&response, asn1.OCTET_STRING) || len(response) < 2 {
			return invalid("response %d is not an OCTET STRING with a status word", len(decoded)+1)
		}
		decoded = append(decoded, bytes.Clone(response))
	}
	*results = decoded
	return nil
}

func wholeSequence(der cryptobyte.String, what string) (cryptobyte.String, error) {
	var body cryptobyte.String
	if !der.ReadASN1(&body, asn1.SEQUENCE) {
		return nil, invalid("the %s is not a complete DER SEQUENCE", what)
	}
	if !der.Empty() {
		return nil, invalid("%d stray bytes follow the %s", len(der), what)
	}
	return body, nil
}

func readVersion(body *cryptobyte.String, what string) error {
	var version int64
	if !body.ReadASN1Integer(&version) {
		return invalid("the %s does not start with a version", what)
	}
	if version != formatVersion {
		return invalid("the %s has version %d; only %d is known", what, version, formatVersion)
	}
	return nil
}
