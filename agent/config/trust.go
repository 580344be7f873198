package config

import (
	"cmp"
	"crypto/x509"
	"errors"
	"net/url"
	"time"

	"apdugate/scenario/certs"
	"apdugate/scenario/trust"
)

// Trust says whose scenarios to run.
type Trust struct {
	Anchors        []string `toml:"anchors"`
	Intermediates  []string `toml:"intermediates"`
	Distrust       []string `toml:"distrust"`
	Policies       []OID    `toml:"policies"`
	Roles          []OID    `toml:"roles"`
	OCSP           OCSPMode `toml:"ocsp"`
	OCSPURL        string   `toml:"ocsp_url"`
	OCSPResponders []string `toml:"ocsp_responders"`
	OCSPMaxAge     Duration `toml:"ocsp_max_age"`
}

func (t Trust) check() error {
	if len(t.Anchors) == 0 {
		return errors.New("trust.anchors is required: no CA is built in")
	}
	address, err := url.Parse(t.OCSPURL)
	isHTTP := err == nil && address.Host != "" && (address.Scheme == "http" || address.Scheme == "https")
	if t.OCSPURL != "" && !isHTTP {
		return errors.New("trust.ocsp_url must be an http:// or https:// URL")
	}
	return t.OCSPMaxAge.within("trust.ocsp_max_age", time.Second, 30*24*time.Hour)
}

func (t Trust) files() [][]string {
	return [][]string{t.Anchors, t.Intermediates, t.Distrust, t.OCSPResponders}
}

// Read opens the certificate files. The result names no folder for state, so a verifier made from it writes nothing.
func (t Trust) Read() (trust.Config, error) {
	config := trust.Config{
		OCSPURL:    t.OCSPURL,
		OCSPMaxAge: t.OCSPMaxAge.Duration,
		Policies:   plain(t.Policies),
		Roles:      plain(t.Roles),
	}
	if t.OCSP == OCSPOff {
		config.OCSP = trust.OCSPOff
	}
	read := func(key string, paths []string, into *[]*x509.Certificate) (err error) {
		*into, err = certs.ReadFiles(paths...)
		return under(key, err)
	}
	anchors, anchorsErr := ReadAnchors(certs.Default(), t.Anchors...)
	config.Anchors = anchors
	intermediatesErr := read("trust.intermediates", t.Intermediates, &config.Intermediates)
	respondersErr := read("trust.ocsp_responders", t.OCSPResponders, &config.OCSPResponders)
	err := cmp.Or(under("trust.anchors", anchorsErr), intermediatesErr, respondersErr)
	if err != nil {
		return config, err
	}
	config.Distrust, err = trust.ReadKeys(t.Distrust...)
	return config, under("trust.distrust", err)
}

func plain(oids []OID) []x509.OID {
	var list []x509.OID
	for _, oid := range oids {
		list = append(list, oid.OID)
	}
	return list
}
