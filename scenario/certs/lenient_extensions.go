package certs

import (
	"bytes"
	"errors"
	"fmt"

	"apdugate/scenario/internal/ber"
)

const (
	maxExtensions       = 100
	oidBasicConstraints = "2.5.29.19"
)

// restrictions are the extensions without which a certificate would be good for more.
var restrictions = map[string]string{
	"2.5.29.15":         "keyUsage",
	oidBasicConstraints: "basicConstraints",
	"2.5.29.30":         "nameConstraints",
	"2.5.29.33":         "policyMappings",
	"2.5.29.36":         "policyConstraints",
	"2.5.29.37":         "extendedKeyUsage",
	"2.5.29.54":         "inhibitAnyPolicy",
}

// pointers only help to find things. crypto/x509 refuses them if they are marked critical.
var pointers = map[string]bool{"2.5.29.14": true, "2.5.29.35": true, "1.3.6.1.5.5.7.1.1": true}

var derTrue = []byte{ber.Boolean, 1, 0xFF}

// properExtensions leaves out repeats, and those that try refuses, unless they are critical or restrict.
func properExtensions(list ber.Element, try func(extension []byte) error) ([][]byte, error) {
	extensions := list.List()
	if len(extensions) > maxExtensions {
		return nil, fmt.Errorf("it has more than %d extensions", maxExtensions)
	}
	var kept [][]byte
	seen := map[string][]byte{}
	for _, extension := range extensions {
		fields := extension.Children()
		id, _ := fields.Next(ber.OID)
		flag, _ := fields.Next(ber.Boolean)
		value, ok := fields.Octets()
		if !ok {
			return nil, errors.New("an extension is malformed")
		}
		oid := dotted(id)
		var critical []byte
		if isTrue(flag) && !pointers[oid] {
			critical = derTrue
		}
		if oid == oidBasicConstraints {
			value = properBasicConstraints(value)
		}
		proper := ber.Encode(ber.Sequence, id.Raw, critical, ber.Encode(ber.OctetString, value))
		name, matters := restrictions[oid]
		if !matters {
			name = oid
			matters = critical != nil
		}
		first, repeated := seen[oid]
		switch {
		case repeated && matters && !bytes.Equal(first, proper):
			return nil, fmt.Errorf("it has the extension %.64s twice, and they differ", name)
		case repeated:
		case try(proper) == nil:
			seen[oid] = proper
			kept = append(kept, proper)
		case matters:
			return nil, fmt.Errorf("its extension %.64s is malformed, and may restrict its use", name)
		}
	}
	return kept, nil
}

// isTrue reads a BOOLEAN as BER has it: any value but zero.
func isTrue(flag ber.Element) bool { return len(flag.Body) == 1 && flag.Body[0] != 0 }

func properBasicConstraints(value []byte) []byte {
	constraints, _ := ber.First(value)
	isCA, _ := constraints.Children().Next(ber.Boolean)
	if !isTrue(isCA) {
		return value
	}
	return ber.Encode(ber.Sequence, derTrue, constraints.Body[len(isCA.Raw):])
}
