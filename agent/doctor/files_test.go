package doctor_test

import (
	"regexp"
	"slices"
	"testing"

	"software.sslmate.com/src/go-pkcs12"
)

func TestSkippedAndProtectedFilesAreNamed(t *testing.T) {
	for says, spoil := range map[string]func(*patient){
		`warn configuration: .*ca.pem: skipped certificate 2: line \d+: a PEM block is damaged`: func(p *patient) {
			p.write("ca.pem", slices.Concat(p.ca.CertPEM(), p.ca.CertPEM()[:200]))
		},
		`fail configuration: the TLS key: .*PKCS#12.*openssl pkcs12 .* => run that command`: func(p *patient) {
			p.write("device.key", must(pkcs12.Modern2023.Encode(p.ca.Key, p.ca.Cert, nil, "")))
		},
	} {
		p := newPatient(t)
		spoil(p)
		if got := p.examine(); !regexp.MustCompile(says).MatchString(got) {
			t.Errorf("want %s in:\n%s", says, got)
		}
	}
}
