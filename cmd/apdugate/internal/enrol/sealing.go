package enrol

import (
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"strings"

	"apdugate/agent/config"
	"apdugate/agent/doctor"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/text"
)

// Sealing is the options about sealed requests. What is left out stays as the configuration has it.
type Sealing struct {
	ClientCAFiles []string
	// Required refuses the plain requests of all clients.
	Required bool
	Off      bool
}

func (s Sealing) isAskedFor() bool { return len(s.ClientCAFiles) > 0 || s.Required }

func (s Sealing) hasAny() bool { return s.isAskedFor() || s.Off }

// SealingState is how a step has left sealing.
type SealingState struct {
	On bool `json:"on"`
	// Detail says for whom it is on, or why it is off.
	Detail string `json:"detail"`
}

// declinedNote carries --no-sealing to later steps. It is a comment, since older programs refuse an unknown key.
const declinedNote = "# Sealing was declined with: apdugate enrol --no-sealing"

func isDeclined(configuration []byte) bool {
	return strings.Contains(text.Decode(configuration), declinedNote)
}

type sealingSettings struct {
	clientCAs     []string
	sealedClients []string
	declined      bool
}

func (s sealingSettings) write(file *tomlFile) {
	switch {
	case len(s.clientCAs) > 0:
		file.startSection("[sealing]")
		file.setList("client_ca", s.clientCAs...)
	case s.declined:
		file.startSection(declinedNote)
	}
}

func (e *Enrolment) planSealing(options Options, old []byte) (sealingSettings, error) {
	asked := options.Sealing
	if asked.Off && asked.isAskedFor() {
		return sealingSettings{}, errors.New("--no-sealing goes without --client-ca and --sealed")
	}
	if asked.Off {
		return sealingSettings{declined: true}, nil
	}
	planned, err := readSealing(e.ConfigFile, old)
	if err != nil {
		return planned, err
	}
	if len(asked.ClientCAFiles) > 0 {
		planned.clientCAs = []string{clientCAName}
	}
	if asked.Required {
		planned.sealedClients = options.Clients
	}
	if asked.Required && len(planned.clientCAs) == 0 {
		return planned, cli.Hint(errors.New("--sealed needs --client-ca"), "give the CA of the clients' certificates")
	}
	return planned, nil
}

// readSealing fails on a file that it cannot read, if that may hold any such setting.
func readSealing(path string, old []byte) (sealingSettings, error) {
	var file struct {
		Sealing config.Sealing `toml:"sealing"`
		Access  []struct {
			Client string `toml:"client"`
			Sealed bool   `toml:"sealed"`
		} `toml:"access"`
	}
	err := config.DecodeSome(path, old, &file)
	if err != nil && mentionsAny(old, "client_ca", "sealed") {
		return sealingSettings{}, cli.Hint(err, "mend or remove the file: what it says about sealing would be lost")
	}
	kept := sealingSettings{clientCAs: file.Sealing.ClientCA, declined: isDeclined(old)}
	for _, rule := range file.Access {
		if rule.Sealed {
			kept.sealedClients = append(kept.sealedClients, strings.TrimSpace(rule.Client))
		}
	}
	return kept, nil
}

// checkAskedSealing refuses options that would leave a gateway unable to start.
func (e *Enrolment) checkAskedSealing(options Options, encodedKey []byte) error {
	if !options.Sealing.isAskedFor() {
		return nil
	}
	own, err := e.identityToCheck(options.Device, encodedKey)
	if err == nil {
		err = checkIdentity(own, options.Device)
	}
	if err != nil {
		return cli.Hint(fmt.Errorf("this gateway cannot seal: %w", err),
			"remove %s or %s to get a new one, or leave sealing off", e.path(certName), e.path(keyName))
	}
	if version := e.RollbackWithoutSealing(); version != "" {
		e.warn(describeRollback(version))
	}
	return nil
}

// identityToCheck has a certificate of its own making stand in for one that is yet to come.
func (e *Enrolment) identityToCheck(device string, encodedKey []byte) (certs.Identity, error) {
	present, err := certs.Default().ReadIdentity(e.path(certName), e.path(keyName))
	if err == nil && certs.Name(present.Chain[0]) == device {
		return present, nil
	}
	key, err := certs.Default().DecodeKey(e.path(keyName), encodedKey)
	if err != nil {
		return certs.Identity{}, err
	}
	template := &x509.Certificate{Subject: pkix.Name{CommonName: device}}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return certs.Identity{}, err
	}
	standIn, err := certs.Parse(der)
	return certs.Identity{Chain: []*x509.Certificate{standIn}, Key: key}, err
}

func checkIdentity(own certs.Identity, device string) error {
	login := tls.Certificate{PrivateKey: own.Key}
	for _, cert := range own.Chain {
		login.Certificate = append(login.Certificate, cert.Raw)
	}
	return doctor.CheckSealingIdentity(login, device)
}

func describeRollback(version string) string {
	return "a rollback can lead to version " + version + ", which does not start with [sealing]; " +
		"install the package of the running version"
}

func (e *Enrolment) sealingAfterBegin(configuration []byte) SealingState {
	cfg, _ := config.Parse(e.ConfigFile, configuration) // plan has checked it
	if cfg.Sealing.IsOn() || isDeclined(configuration) || !e.lacksCertificate() {
		return describeSealing(cfg, configuration)
	}
	return SealingState{Detail: "the second step turns it on, if it can"}
}

func describeSealing(cfg *config.Config, configuration []byte) SealingState {
	switch {
	case cfg.Sealing.IsOn():
		return SealingState{On: true, Detail: doctor.DescribeSealing(doctor.SealingOf(cfg))}
	case isDeclined(configuration):
		return SealingState{Detail: "off, as --no-sealing has asked"}
	}
	return SealingState{Detail: "off, as before; the first step with --client-ca FILE turns it on"}
}
