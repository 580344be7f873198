package sandbox

import (
	"crypto/x509"
	"os"
	"path/filepath"

	"apdugate/agent/client"
	"apdugate/scenario/devpki"
)

// These go into the configuration of a sandbox that seals.
const (
	identityKeys = "cert = \"" + string(Device) + ".pem\"\nkey = \"" + string(Device) + ".key\"\n"
	sealingTable = "\n[sealing]\nclient_ca = [\"ca.pem\"]\n"
)

// startSealingPKI writes ca.pem, and a certificate and a key for the gateway and each client.
func (s *Sandbox) startSealingPKI() (err error) {
	if s.ca, err = devpki.SelfSigned(devpki.CA("sandbox CA")); err != nil {
		return err
	}
	for _, name := range []string{string(Device), Client, OtherClient} {
		id, err := s.ca.Issue(devpki.Client(name))
		if err != nil {
			return err
		}
		if err := id.Save(filepath.Join(s.Dir, name)); err != nil {
			return err
		}
	}
	return os.WriteFile(filepath.Join(s.Dir, "ca.pem"), s.ca.CertPEM(), 0o600)
}

// ClientOptions returns those that [Sandbox.Dial] uses. With [Options.Sealed] they seal, under any name.
func (s *Sandbox) ClientOptions(name string) (client.Options, error) {
	options := client.Options{Brokers: []string{s.Broker}, Name: name}
	if s.ca == nil {
		return options, nil
	}
	id, err := s.ca.Issue(devpki.Client(name))
	if err != nil {
		return options, err
	}
	options.Identity = new(id.TLS())
	options.GatewayCAs = []*x509.Certificate{s.ca.Cert}
	return options, nil
}
