package certs

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"unicode/utf16"
	"unicode/utf8"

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
// The wide forms are decoded here, since their packages would make the gateway's program larger.
func asUTF8(value ber.Element) []byte {
	var characters []rune
	switch body := value.Body; {
	case value.Tag == tagBMPString:
		var units []uint16
		for ; len(body) >= 2; body = body[2:] {
			units = append(units, binary.BigEndian.Uint16(body))
		}
		characters = utf16.Decode(units)
		if len(body) > 0 {
			characters = append(characters, utf8.RuneError)
		}
	case value.Tag == tagUniversalString:
		for ; len(body) >= 4; body = body[4:] {
			characters = append(characters, rune(binary.BigEndian.Uint32(body)))
		}
		if len(body) > 0 {
			characters = append(characters, utf8.RuneError)
		}
	case value.Tag < tagUTF8String || value.Tag > tagBMPString: // no string; written as in RFC 4514
		return hex.AppendEncode([]byte("#"), value.Raw)
	case utf8.Valid(body):
		return body
	default: // Latin-1
		for _, b := range body {
			characters = append(characters, rune(b))
		}
	}
	return []byte(string(characters))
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
