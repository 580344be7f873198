package doctor

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
	"time"

	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/agent/internal/describe"
	"apdugate/agent/internal/seal"
	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/trust"
)

const haveItSigned = "then run: sudo apdugate enrol --cert FILE --force"

// CheckSealingIdentity says why a gateway of this name cannot seal with a certificate.
func CheckSealingIdentity(own tls.Certificate, device string) error {
	_, err := seal.NewIdentity(own, device)
	return err
}

// SealingOf returns what an agent with this configuration reports, which is nil if sealing is off.
func SealingOf(cfg *config.Config) *control.Sealing { return describe.Sealing(cfg) }

// DescribeSealing says in one line whether it is on, and for whom.
func DescribeSealing(sealing *control.Sealing) string {
	if sealing == nil {
		return "off, so the broker can read and forge answers"
	}
	words := "on"
	if len(sealing.Required) > 0 {
		words += "; must seal: " + strings.Join(sealing.Required, ", ")
	}
	if len(sealing.Optional) > 0 {
		words += "; may send plain requests: " + strings.Join(sealing.Optional, ", ")
	}
	return words
}

func (e *exam) checkSealing() {
	wanted := SealingOf(e.config)
	if wanted == nil {
		c := e.check("sealing")
		if e.agent != nil && e.agent.Sealing != nil {
			c.warn("it is off in the configuration, and the agent still has it on", reload)
		} else {
			c.skip(DescribeSealing(nil))
		}
		return
	}
	works := true
	c := check{name: "sealing", report: func(finding Finding) {
		works = works && finding.Verdict != Failed
		e.report(finding)
	}}
	distrust, _ := trust.ReadKeys(e.config.Trust.Distrust...) // a file that cannot be read has been reported
	e.checkSealingIdentity(c, distrust)
	e.checkClientCAs(c, distrust)
	e.checkAgentSeals(c, wanted)
	if works {
		c.pass(DescribeSealing(wanted))
	}
	e.checkRollback(c)
}

func (e *exam) checkSealingIdentity(c check, distrust []trust.Key) {
	login, err := e.config.MQTT.ReadTLS()
	if err != nil {
		c.fail("the gateway has no identity to seal with", "mend what fails under configuration")
		return
	}
	own := login.Certificates[0] // a configuration with [sealing] names one
	if err := CheckSealingIdentity(own, e.config.Device); err != nil {
		c.fail("mqtt.cert cannot seal: "+err.Error(), fmt.Sprintf("get a client certificate with %s as its only "+
			"common name, for a P-256, P-384 or RSA key, %s. Or take [sealing] out", e.config.Device, haveItSigned))
		return
	}
	if time.Now().After(own.Leaf.NotAfter) {
		c.fail("mqtt.cert has expired, so clients refuse the sealing key",
			"have the certificate request signed again, "+haveItSigned)
	}
	if err := e.checkOwnChain(distrust); scenario.CodeOf(err) == scenario.CodeDistrusted {
		c.warn("clients that distrust the same keys refuse this gateway: "+scenario.MessageOf(err),
			"get a certificate that rests on no such key, "+haveItSigned)
	}
}

// checkOwnChain stands the clients' CAs in for those that clients have for gateways. They may differ, so only a
// distrusted key proves a fault.
func (e *exam) checkOwnChain(distrust []trust.Key) error {
	cas, _ := e.config.Sealing.ReadClientCAs() // checkClientCAs reports that
	verifier, err := trust.New(trust.Config{Anchors: cas, Distrust: distrust, OCSP: trust.OCSPOff})
	if err != nil {
		return err
	}
	defer verifier.Close()
	own, err := certs.Default().ReadIdentity(e.config.MQTT.Cert, e.config.MQTT.Key)
	if err != nil {
		return err
	}
	return verifier.Check(context.Background(), trust.Credentials{Signer: own.Chain[0], Intermediates: own.Chain[1:]})
}

func (e *exam) checkClientCAs(c check, distrust []trust.Key) {
	const replace = "put the CA of the clients' certificates into sealing.client_ca"
	cas, err := e.config.Sealing.ReadClientCAs()
	if err != nil {
		c.fail(err.Error(), cmp.Or(e.fixForFile(err), replace+thenRestart))
		return
	}
	if _, err := seal.NewPeers(cas, distrust, nil); err != nil {
		c.fail("sealing.client_ca: "+err.Error(), replace+thenRestart)
		return
	}
	var faults []string
	for _, ca := range cas {
		if fault := faultOfClientCA(ca, distrust); fault != "" {
			faults = append(faults, fmt.Sprintf("%.64q %s", certs.Name(ca), fault))
		}
	}
	if len(faults) == len(cas) {
		c.fail("no client can seal, since of sealing.client_ca "+strings.Join(faults, ", and "),
			"add a valid CA that is not in trust.distrust to sealing.client_ca"+thenReload)
		return
	}
	for _, fault := range faults {
		c.warn("the client CA "+fault+", so its clients cannot seal",
			"once they have certificates of another, take it out of sealing.client_ca"+thenReload)
	}
}

func faultOfClientCA(ca *x509.Certificate, distrust []trust.Key) string {
	switch now := time.Now(); {
	case isDistrusted(ca, distrust):
		return "is distrusted"
	case now.After(ca.NotAfter):
		return "has expired"
	case now.Before(ca.NotBefore):
		return "is not valid yet"
	}
	return ""
}

func isDistrusted(ca *x509.Certificate, distrust []trust.Key) bool {
	verifier, err := trust.New(trust.Config{Anchors: []*x509.Certificate{ca}, Distrust: distrust})
	if err != nil {
		return false
	}
	defer verifier.Close()
	return len(verifier.Warnings()) > 0 // without a folder for state, it warns only of having no anchor left
}

func (e *exam) checkAgentSeals(c check, wanted *control.Sealing) {
	switch {
	case e.agent == nil:
	case e.agent.Sealing == nil:
		c.fail("it is on in the configuration, and the agent still has it off", reload)
	case !sameNames(e.agent.Sealing.Required, wanted.Required):
		c.fail("the agent has other rules than the configuration: "+DescribeSealing(e.agent.Sealing), reload)
	}
}

func sameNames(a, b []string) bool {
	return slices.Equal(slices.Sorted(slices.Values(a)), slices.Sorted(slices.Values(b)))
}

func (e *exam) checkRollback(c check) {
	if e.RollbackWithoutSealing == nil {
		return
	}
	if version := e.RollbackWithoutSealing(); version != "" {
		c.warn("a rollback can lead to version "+version+", which does not start with [sealing]",
			"install the package of the running version; until then, take [sealing] and sealed out before a rollback")
	}
}
