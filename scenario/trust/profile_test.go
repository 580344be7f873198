package trust_test

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"testing"

	"apdugate/scenario"
	"apdugate/scenario/devpki"
	"apdugate/scenario/trust"
)

func TestOnlyTheSignersPolicyIsChecked(t *testing.T) {
	oids := func(dotted string) []x509.OID { return []x509.OID{must(x509.ParseOID(dotted))} }
	requireExplicitPolicy := pkix.Extension{Id: []int{2, 5, 29, 36}, Critical: true, Value: []byte{0x30, 3, 0x80, 1, 0}}
	for _, c := range []struct {
		configured  string
		constraints []pkix.Extension
		want        scenario.Code
	}{
		{"1.2.3.2", nil, 0},
		{"1.2.3.1", nil, 1018},
		{"1.2.3.2", []pkix.Extension{requireExplicitPolicy}, 1027},
	} {
		w := newWorld(t)
		template := devpki.CA("ca")
		template.Policies = oids("1.2.3.1")
		template.ExtraExtensions = c.constraints
		w.ca = must(w.root.Issue(template))
		w.signer = w.issue(func(signer *x509.Certificate) { signer.Policies = oids("1.2.3.2") })
		w.check(w.verifier(func(config *trust.Config) { config.Policies = oids(c.configured) }), c.want)
	}
}

func TestKeyUsageThatAllowsNothing(t *testing.T) {
	w := newWorld(t)
	w.signer = w.issue(func(c *x509.Certificate) {
		c.ExtraExtensions = []pkix.Extension{{Id: []int{2, 5, 29, 15}, Critical: true, Value: []byte{3, 1, 0}}}
	})
	w.check(w.verifier(nil), 1016)
}
