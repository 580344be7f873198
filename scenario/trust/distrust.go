package trust

import (
	"crypto/x509"
	"slices"

	"apdugate/scenario"
	"apdugate/scenario/certs"
)

// distrustList holds the keys that vouch for nothing.
type distrustList struct {
	keys map[keyID]bool
	// certificates are those that the keys were read from.
	certificates []*x509.Certificate
}

func newDistrustList(keys []Key) distrustList {
	list := distrustList{keys: map[keyID]bool{}}
	for _, key := range keys {
		list.keys[key.id] = true
		if key.cert != nil {
			list.certificates = append(list.certificates, key.cert)
		}
	}
	return list
}

func (d distrustList) has(cert *x509.Certificate) bool {
	return len(d.keys) > 0 && d.keys[keyIDOf(cert)]
}

// without returns the certificates whose keys are not on the list.
func (d distrustList) without(list []*x509.Certificate) []*x509.Certificate {
	return slices.DeleteFunc(slices.Clone(list), d.has)
}

// check refuses a chain with a distrusted key anywhere in it.
func (d distrustList) check(path chain) error {
	i := slices.IndexFunc(path, d.has)
	switch {
	case i < 0:
		return nil
	case i == 0:
		return scenario.Errorf(scenario.CodeDistrusted, "the key of %.64q is distrusted here", certs.Name(path[0]))
	}
	return scenario.Errorf(scenario.CodeDistrusted, "%.64q descends from %.64q, whose key is distrusted here",
		certs.Name(path[0]), certs.Name(path[i]))
}
