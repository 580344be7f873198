package settings

import (
	"crypto/x509"
	"fmt"
	"slices"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/scenario/certs"
)

// firstToExpire names one certificate for each use, which keeps the status small.
func firstToExpire(all []config.Certificates) []api.Certificate {
	first := []api.Certificate{}
	for _, group := range all {
		cert := slices.MinFunc(group.List, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) })
		name := fmt.Sprintf("%.64s", certs.Name(cert))
		first = append(first, api.Certificate{Use: group.Key, Name: name, NotAfter: cert.NotAfter})
	}
	return first
}
