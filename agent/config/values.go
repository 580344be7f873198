package config

import (
	"crypto/x509"
	"fmt"
	"strings"
	"time"

	"apdugate/scenario/text"
)

// Duration is written with its unit, as in "10s". It is a struct so that a bare
// number is not taken for nanoseconds.
type Duration struct{ time.Duration }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (d *Duration) UnmarshalText(written []byte) (err error) {
	// In a configuration, spaces and letter case never matter to what Go reads: "5M" is five minutes.
	d.Duration, err = time.ParseDuration(strings.ToLower(strings.ReplaceAll(string(written), " ", "")))
	if err == nil {
		return nil
	}
	if d.Duration, err = text.ParseDuration(string(written)); err != nil {
		return notADuration{err, string(written)}
	}
	return nil
}

// MarshalText implements [encoding.TextMarshaler].
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

type notADuration struct {
	error
	written string
}

// OID is written with dots.
type OID struct{ x509.OID }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (o *OID) UnmarshalText(written []byte) (err error) {
	if o.OID, err = x509.ParseOID(text.Plain(string(written))); err != nil {
		return fmt.Errorf(`%q is not an OID such as "1.2.276.0.76.4.293"`, written)
	}
	return nil
}
