package scenario

import (
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"apdugate/scenario/apdu"
)

// formatVersion is the only version of Scenario and Scenario7816.
const formatVersion = 0

// MarshalBinary validates the scenario and returns its DER.
func (s Scenario) MarshalBinary() ([]byte, error) {
	if err := s.Validate(); err != nil {
		return nil, err
	}
	var b cryptobyte.Builder
	b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1Int64(formatVersion)
		b.AddASN1OctetString(s.SessionID)
		b.AddASN1Int64(int64(s.Counter))
		b.AddASN1Int64(s.TimeSpan.Milliseconds())
		s.Elements.build(b)
	})
	return b.Bytes()
}

// MarshalBinary validates the list and returns its DER. The format wants
// expected status words first, so 9000 is put before a list that starts otherwise.
func (list Scenario7816) MarshalBinary() ([]byte, error) {
	if err := list.validate(); err != nil {
		return nil, err
	}
	var b cryptobyte.Builder
	list.build(&b)
	return b.Bytes()
}

func (list Scenario7816) build(b *cryptobyte.Builder) {
	b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1Int64(formatVersion)
		b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
			for i, element := range list {
				if _, isExpect := element.(Expect); i == 0 && !isExpect {
					buildElement(b, Expect{apdu.OK})
				}
				buildElement(b, element)
			}
		})
	})
}

func buildElement(b *cryptobyte.Builder, element Element) {
	switch element := element.(type) {
	case Expect:
		b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
			for _, status := range element {
				b.AddASN1Int64(int64(status))
			}
		})
	case Command:
		b.AddASN1OctetString(element)
	case Log:
		b.AddASN1(asn1.SET, func(b *cryptobyte.Builder) {
			b.AddASN1Int64(int64(element.Level))
			b.AddASN1(asn1.UTF8String, func(b *cryptobyte.Builder) { b.AddBytes([]byte(element.Message)) })
		})
	}
}

// MarshalBinary returns the list's DER.
func (results ResultList) MarshalBinary() ([]byte, error) {
	var b cryptobyte.Builder
	b.AddASN1(asn1.SEQUENCE, func(b *cryptobyte.Builder) {
		for i, response := range results {
			if len(response) < 2 {
				b.SetError(invalid("response %d has no status word", i+1))
				return
			}
			b.AddASN1OctetString(response)
		}
	})
	return b.Bytes()
}
