// Package ber reads the part of ASN.1's Basic Encoding Rules that streaming
// CMS signers use: indefinite lengths and strings cut into pieces. cryptobyte
// and encoding/asn1 take DER only.
package ber

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// MaxDepth is how deep elements may nest.
const MaxDepth = 32

// Identifier octets.
const (
	Boolean     = 0x01
	Integer     = 0x02
	BitString   = 0x03
	OctetString = 0x04
	OID         = 0x06
	Sequence    = 0x30
	Set         = 0x31
	Primitive0  = 0x80
	Context0    = 0xA0
	Context1    = 0xA1
	Context3    = 0xA3

	constructed = 0x20
)

var errTruncated = errors.New("the ASN.1 is cut short")

// Element is one encoded value. Its slices share memory with the input.
type Element struct {
	Tag  byte
	Body []byte
	Raw  []byte
}

// Parse checks that data is exactly one well-formed element, at every depth.
func Parse(data []byte) (Element, error) {
	element, err := read(data, 1, true)
	if err == nil && len(element.Raw) < len(data) {
		err = fmt.Errorf("%d stray bytes follow the ASN.1", len(data)-len(element.Raw))
	}
	return element, err
}

// First returns the element at the start of data, without a look at what it holds.
func First(data []byte) (Element, error) { return read(data, 1, false) }

// read decodes the element at the start of data. It descends where it must to
// find the end, and everywhere if deep is set.
func read(data []byte, depth int, deep bool) (Element, error) {
	if depth > MaxDepth {
		return Element{}, fmt.Errorf("the ASN.1 is nested deeper than the limit of %d", MaxDepth)
	}
	start, length, err := readHeader(data)
	if err != nil {
		return Element{}, err
	}
	tag := data[0]
	if length >= 0 {
		element := Element{Tag: tag, Body: data[start : start+length], Raw: data[:start+length]}
		for rest := element.Body; deep && tag&constructed != 0 && len(rest) > 0; {
			child, err := read(rest, depth+1, deep)
			if err != nil {
				return Element{}, err
			}
			rest = rest[len(child.Raw):]
		}
		return element, nil
	}
	for end := start; ; {
		if len(data) >= end+2 && data[end] == 0 && data[end+1] == 0 {
			return Element{Tag: tag, Body: data[start:end], Raw: data[:end+2]}, nil
		}
		child, err := read(data[end:], depth+1, deep)
		if err != nil {
			return Element{}, err
		}
		end += len(child.Raw)
	}
}

// readHeader returns where the body starts and its length, -1 if indefinite.
func readHeader(data []byte) (start, length int, err error) {
	switch {
	case len(data) < 2:
		return 0, 0, errTruncated
	case data[0] == 0 || data[0]&0x1F == 0x1F:
		return 0, 0, fmt.Errorf("the ASN.1 has the unexpected tag %02X", data[0])
	case data[1] == 0x80 && data[0]&constructed == 0:
		return 0, 0, errors.New("the ASN.1 gives a primitive value an indefinite length")
	case data[1] == 0x80:
		return 2, -1, nil
	}
	start = 2
	size := uint64(data[1])
	if size > 0x80 {
		start += int(size & 0x7F)
		if start > min(len(data), 2+8) {
			return 0, 0, errTruncated
		}
		size = 0
		for _, b := range data[2:start] {
			size = size<<8 | uint64(b)
		}
	}
	if size > uint64(len(data)-start) {
		return 0, 0, errTruncated
	}
	return start, int(size), nil
}

// Reader steps through the children of an element.
type Reader struct{ rest []byte }

// Children returns a reader of the element's children.
func (e Element) Children() *Reader { return &Reader{rest: e.Body} }

// Empty reports whether every child has been read.
func (r *Reader) Empty() bool { return len(r.rest) == 0 }

// Any returns the next child, if there is one.
func (r *Reader) Any() (Element, bool) {
	element, err := read(r.rest, 1, false)
	r.rest = r.rest[len(element.Raw):]
	return element, err == nil
}

// Next returns the next child if it has this tag, and otherwise stays put.
func (r *Reader) Next(tag byte) (Element, bool) {
	if r.Empty() || r.rest[0] != tag {
		return Element{}, false
	}
	return r.Any()
}

// Octets reads an OCTET STRING, joining its pieces. The result is not nil.
func (r *Reader) Octets() ([]byte, bool) {
	return r.appendOctets([]byte{})
}

// The recursion is as deep as the nesting that [Parse] allowed.
func (r *Reader) appendOctets(joined []byte) ([]byte, bool) {
	if whole, ok := r.Next(OctetString); ok {
		return append(joined, whole.Body...), true
	}
	cut, ok := r.Next(OctetString | constructed)
	for pieces := cut.Children(); ok && !pieces.Empty(); {
		joined, ok = pieces.appendOctets(joined)
	}
	return joined, ok
}

// List returns the element's children, up to the first that is malformed.
func (e Element) List() []Element {
	var list []Element
	for children := e.Children(); ; {
		child, ok := children.Any()
		if !ok {
			return list
		}
		list = append(list, child)
	}
}

// Dotted returns an OBJECT IDENTIFIER as text, and "" for anything else.
func (e Element) Dotted() string {
	var oid x509.OID
	if e.Tag != OID || oid.UnmarshalBinary(e.Body) != nil {
		return ""
	}
	return oid.String()
}

// Encode returns an element with the shortest form of its length.
func Encode(tag byte, body ...[]byte) []byte {
	var builder cryptobyte.Builder
	builder.AddASN1(asn1.Tag(tag), func(child *cryptobyte.Builder) { child.AddBytes(bytes.Join(body, nil)) })
	return builder.BytesOrPanic() // it fails only for a tag that read refuses
}
