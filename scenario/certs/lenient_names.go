package certs

import (
	"encoding/hex"
	"fmt"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"apdugate/scenario/internal/ber"
)

const (
	tagUTF8String      = 0x0C
	tagUniversalString = 0x1C
	tagBMPString       = 0x1E

	oidCommonName = "2.5.4.3"
)

// properName writes every value of a name as a UTF8String.
func properName(name ber.Element) []byte {
	var sets [][]byte
	for _, set := range name.List() {
		var attributes [][]byte
		for _, attribute := range set.List() {
			if pair := attribute.List(); len(pair) == 2 {
				value := ber.Encode(tagUTF8String, asUTF8(pair[1]))
				attributes = append(attributes, ber.Encode(ber.Sequence, pair[0].Raw, value))
			}
		}
		sets = append(sets, ber.Encode(ber.Set, attributes...))
	}
	return ber.Encode(ber.Sequence, sets...)
}

// asUTF8 goes by the bytes where it can, since old CAs put any text under any tag.
func asUTF8(value ber.Element) []byte {
	var from encoding.Encoding
	switch {
	case value.Tag == tagBMPString:
		from = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case value.Tag == tagUniversalString:
		from = utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case value.Tag < tagUTF8String || value.Tag > tagBMPString: // no string; written as in RFC 4514
		return hex.AppendEncode([]byte("#"), value.Raw)
	case utf8.Valid(value.Body):
		return value.Body
	default: // Latin-1, for which package charmap would link all its tables
		var decoded []byte
		for _, b := range value.Body {
			decoded = utf8.AppendRune(decoded, rune(b))
		}
		return decoded
	}
	decoded, _ := from.NewDecoder().Bytes(value.Body) // these decoders replace what they cannot read
	return decoded
}

// nameInBrackets helps a person to find a certificate that cannot be parsed.
func nameInBrackets(der []byte) string {
	a, _ := dissect(der)
	var name []byte
	for _, set := range a.subject.List() {
		for _, attribute := range set.List() {
			oid, value := splitAlgorithm(attribute)
			if name == nil || oid == oidCommonName {
				name = asUTF8(value)
			}
		}
	}
	if name == nil {
		return ""
	}
	return fmt.Sprintf(" (%.64q)", name)
}
