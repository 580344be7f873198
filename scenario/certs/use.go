package certs

import (
	"errors"
	"fmt"
	"slices"

	"apdugate/scenario/internal/ber"
)

// Use is what certificates are read for. OpenSSL's TRUSTED CERTIFICATE lists uses that are trusted and rejected.
type Use int

const (
	// AnyUse leaves out a certificate that "openssl cms" would: rejected for signatures or for everything.
	AnyUse Use = iota
	// ServerCA leaves out one that OpenSSL would not let vouch for a TLS server.
	ServerCA
	// OwnChain is for certificates that others will judge, so it leaves out none.
	OwnChain
)

const (
	oidAnyUse          = "2.5.29.37.0"
	oidServerAuth      = "1.3.6.1.5.5.7.3.1"
	oidEmailProtection = "1.3.6.1.5.5.7.3.4"
)

// barring holds the uses whose rejection counts.
var barring = map[Use]map[string]string{
	AnyUse:   {oidAnyUse: "anyExtendedKeyUsage", oidEmailProtection: "emailProtection"},
	ServerCA: {oidAnyUse: "anyExtendedKeyUsage", oidServerAuth: "serverAuth"},
}

// check reads OpenSSL's X509_CERT_AUX: a SEQUENCE of the trusted uses, then the rejected ones under [0].
func (u Use) check(settings []byte) error {
	if u == OwnChain || len(settings) == 0 || settings[0] != ber.Sequence {
		return nil
	}
	aux, err := ber.First(settings)
	if err != nil {
		return errors.New("its trust settings are damaged")
	}
	fields := aux.Children()
	trusted, _ := fields.Next(ber.Sequence)
	rejected, _ := fields.Next(ber.Context0)
	for _, use := range rejected.List() {
		if name := barring[u][dotted(use)]; name != "" {
			return fmt.Errorf("its trust settings reject it for %s", name)
		}
	}
	if uses := trusted.List(); u == ServerCA && len(uses) > 0 && !slices.ContainsFunc(uses, coversServers) {
		return errors.New("its trust settings list other uses than serverAuth")
	}
	return nil
}

func coversServers(use ber.Element) bool {
	return dotted(use) == oidServerAuth || dotted(use) == oidAnyUse
}
