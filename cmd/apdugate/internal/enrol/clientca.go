package enrol

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"apdugate/agent/config"
	"apdugate/cmd/apdugate/internal/certfile"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/text"
	"apdugate/scenario/trust"
)

const nameTheCA = "; run the first step again with --client-ca FILE"

// defaultClientCA returns the CA that has signed the gateway's certificate, or why sealing is better left off.
// A CA's place in mqtt.ca counts for nothing, since it may only be the broker's.
func (e *Enrolment) defaultClientCA(cfg *config.Config, own certs.Identity) (*x509.Certificate, error) {
	if err := checkIdentity(own, cfg.Device); err != nil {
		return nil, err
	}
	brokerCAs, _ := readBrokerCAs(cfg.MQTT.CA) // there may be none
	known := slices.Concat(own.Chain[1:], brokerCAs)
	i := slices.IndexFunc(known, func(ca *x509.Certificate) bool {
		return time.Now().Before(ca.NotAfter) && own.Chain[0].CheckSignatureFrom(ca) == nil
	})
	if i < 0 {
		return nil, errors.New("no valid CA at hand has issued this certificate" + nameTheCA)
	}
	ca := known[i]
	if e.isPublic(ca, known) {
		return nil, fmt.Errorf("%.64q is a public CA, or this system trusts it as one%s", certs.Name(ca), nameTheCA)
	}
	if err := checkIssuer(cfg, ca, own.Chain[0]); err != nil {
		return nil, fmt.Errorf("%w%s", err, nameTheCA)
	}
	present, err := text.ReadFile(e.path(clientCAName))
	if !errors.Is(err, fs.ErrNotExist) && !slices.Equal(present, e.clientCAFile(ca).Content) {
		return nil, errors.New(e.path(clientCAName) + " holds something else" + nameTheCA)
	}
	if version := e.RollbackWithoutSealing(); version != "" {
		return nil, errors.New(describeRollback(version) + nameTheCA)
	}
	return ca, nil
}

func (e *Enrolment) clientCAFile(ca *x509.Certificate) cli.File {
	return publicFile(e.path(clientCAName), certfile.Encode([]*x509.Certificate{ca}))
}

// checkIssuer refuses a CA that the gateway would. It does not go by the clock, which on a new Pi is often behind.
func checkIssuer(cfg *config.Config, ca, issued *x509.Certificate) error {
	distrust, err := trust.ReadKeys(cfg.Trust.Distrust...)
	if err != nil {
		return err
	}
	verifier, err := trust.New(trust.Config{
		Anchors:  []*x509.Certificate{ca},
		Distrust: distrust,
		OCSP:     trust.OCSPOff,
		Now: func() time.Time {
			return slices.MaxFunc([]time.Time{ca.NotBefore, issued.NotBefore}, time.Time.Compare)
		},
	})
	if err != nil {
		return err
	}
	defer verifier.Close()
	if err := verifier.Check(context.Background(), trust.Credentials{Signer: issued}); err != nil {
		return errors.New(scenario.MessageOf(err)) // its codes are about signers of scenarios
	}
	return nil
}

// webPolicies starts the policy OIDs of the CA/Browser Forum. They mark a public CA where the system lacks its root.
const webPolicies = "2.23.140."

// isPublic reports whether strangers may get certificates from a CA.
func (e *Enrolment) isPublic(ca *x509.Certificate, others []*x509.Certificate) bool {
	isForTheWeb := func(policy x509.OID) bool { return strings.HasPrefix(policy.String(), webPolicies) }
	if slices.ContainsFunc(ca.Policies, isForTheWeb) {
		return true
	}
	options := x509.VerifyOptions{
		Roots:         e.PublicRoots,
		Intermediates: x509.NewCertPool(),
		CurrentTime:   ca.NotBefore,
		KeyUsages:     []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	}
	for _, other := range others {
		options.Intermediates.AddCert(other)
	}
	_, thenErr := ca.Verify(options)
	options.CurrentTime = time.Now()
	_, nowErr := ca.Verify(options)
	return thenErr == nil || nowErr == nil
}

func (e *Enrolment) warnOfPublicCAs(cas []*x509.Certificate) {
	for _, ca := range cas {
		if e.isPublic(ca, cas) {
			e.warn(fmt.Sprintf("%.64q seems to be a public CA: whoever it certifies under a client's name "+
				"can seal as that client", certs.Name(ca)))
		}
	}
}
