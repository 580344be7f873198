// Package seal is the JOSE of sealed sessions, for gateways and clients alike. docs/sealing.md is the reference.
//
// A message is signed with its sender's certificate (JWS), and then encrypted to a key that lives only in its
// receiver's memory (JWE). Only the compact forms and the algorithms named here are taken. The checks come in the
// order of their cost, so that junk is cheap to refuse.
//
// Errors may be shown to the broker. So none quotes a payload.
package seal

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
)

// Type is a JWS's typ. It keeps a signature from being used for another purpose.
type Type string

// The types.
const (
	TypeKey     Type = "apdugate-key"
	TypeRequest Type = "apdugate-request"
	TypeReply   Type = "apdugate-reply"
)

// padTo hides small differences of size, as between one status word and another.
const padTo = 256

// LooksSealed tells a compact JWE from JSON, a CMS and a JWT.
func LooksSealed(message []byte) bool {
	message = bytes.TrimSpace(message)
	return bytes.HasPrefix(message, []byte("e")) && bytes.Count(message, []byte(".")) == 4
}

// Digest names a request in its reply.
func Digest(payload []byte) string {
	sum := sha256.Sum256(payload)
	return hex.EncodeToString(sum[:])
}

// Pad appends spaces, which mean nothing after JSON.
func Pad(document []byte) []byte {
	missing := (padTo - len(document)%padTo) % padTo
	return append(document, bytes.Repeat([]byte(" "), missing)...)
}
