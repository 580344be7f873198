package doctor

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/agent/internal/egress"
	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/trust"
)

const fixTheClock = "check the network and timedatectl timesync-status; for now: sudo date -s 'YYYY-MM-DD HH:MM'"

func (e *exam) checkClock(groups []config.Certificates) {
	c := e.check("clock")
	now := time.Now()
	reads := "it reads " + now.Format("2006-01-02 15:04 MST")
	if now.Before(e.Built.Add(-24 * time.Hour)) {
		c.fail(reads+", which is before this program was built", fixTheClock)
		return
	}
	for _, group := range groups {
		// One of several may have been added ahead of its time.
		if !slices.ContainsFunc(group.List, func(cert *x509.Certificate) bool { return now.After(cert.NotBefore) }) {
			validFrom := group.List[0].NotBefore.Format("2006-01-02 15:04 MST")
			c.fail(fmt.Sprintf("%s, and %s is valid only from %s", reads, group.Key, validFrom), fixTheClock)
			return
		}
	}
	if !e.Synchronised() {
		c.warn(reads+", and is not synchronised",
			"sudo timedatectl set-ntp true; the network has to let NTP (UDP 123) out")
		return
	}
	c.pass(reads + ", and is synchronised")
}

func (e *exam) checkCertificates(groups []config.Certificates) {
	c := e.check("certificates")
	sound := true
	var first *x509.Certificate
	for _, group := range groups {
		fix := "get its successor from the operator, put it into " + group.Key + thenReload
		if group.Key == "mqtt.cert" {
			fix = "have the certificate request signed again, then run: sudo apdugate enrol --cert FILE --force"
		}
		for _, cert := range group.List {
			named := fmt.Sprintf("%s (%.64s)", group.Key, certs.Name(cert))
			left := time.Until(cert.NotAfter)
			if left < 0 {
				c.fail(named+" expired on "+cert.NotAfter.Format(time.DateOnly), fix)
			} else if left < api.ExpiryNotice {
				c.warn(named+" expires on "+cert.NotAfter.Format(time.DateOnly), fix)
			}
			sound = sound && left >= api.ExpiryNotice
			if first == nil || cert.NotAfter.Before(first.NotAfter) {
				first = cert
			}
		}
	}
	if sound && first != nil {
		c.pass("all are valid until " + first.NotAfter.Format(time.DateOnly) + " or longer")
	}
}

const letThrough = "have the firewall or the proxy let this gateway reach the responder, or correct trust.ocsp_url"

func (e *exam) checkOCSP(ctx context.Context) {
	c := e.check("OCSP")
	if e.config.Trust.OCSP == config.OCSPOff {
		c.warn("it is off: a revoked signer is still accepted", `set ocsp = "require" under [trust]`+thenReload)
		return
	}
	if e.route == nil {
		c.skip("the agent's way out cannot be taken")
		return
	}
	chain := e.signerChain(ctx)
	if len(chain) == 0 {
		if address := e.config.Trust.OCSPURL; address == "" {
			c.skip("no signer has called yet; name one with --signer")
		} else {
			e.checkResponder(ctx, c, address)
		}
		return
	}
	verifier, err := e.newVerifier()
	if err != nil {
		c.skip("the anchors cannot be read")
		return
	}
	defer verifier.Close()
	err = verifier.Check(ctx, trust.Credentials{Signer: chain[0], Intermediates: chain[1:]})
	cause := scenario.MessageOf(err)
	switch scenario.CodeOf(err) {
	case 0:
		c.pass(fmt.Sprintf("the responder says that %.64q is good", certs.Name(chain[0])))
	case scenario.CodeOCSPUnreachable:
		c.fail(cause, letThrough)
	case scenario.CodeOCSPSignature:
		c.fail(cause, "add the responder's certificate to trust.ocsp_responders"+thenReload)
	case scenario.CodeOCSPUnusable, scenario.CodeOCSPCertHash, scenario.CodeOCSPUnknown:
		c.fail(cause, "check the clock and trust.ocsp_url, and else tell the responder's operator")
	case scenario.CodeDistrusted:
		e.check("signer").fail(cause, "the holder of that key needs a new one; "+
			"if it is listed by mistake, take it out of trust.distrust"+thenReload)
	case scenario.CodeUnknownCA:
		e.check("anchors").fail(cause, "if this is a signer of yours, add its CA to trust.anchors"+thenReload)
	default:
		e.check("signer").fail(cause, "the producer needs another certificate")
	}
}

func (e *exam) signerChain(ctx context.Context) []*x509.Certificate {
	if e.Signer != nil || e.agent == nil {
		return e.Signer
	}
	var chain []*x509.Certificate
	request := control.Request{Op: control.GetSigner}
	response, _ := control.Ask(ctx, e.config.ControlSocket, request, patience) // none is an answer too
	for _, der := range response.Signer {
		if cert, err := certs.Parse(der); err == nil {
			chain = append(chain, cert)
		}
	}
	return chain
}

func (e *exam) checkResponder(ctx context.Context, c check, address string) {
	err := knock(ctx, egress.Transport{Route: *e.route}, address)
	fault, isFault := errors.AsType[*egress.Fault](err)
	switch {
	case err == nil:
		c.pass("the responder can be reached; --signer would check its answer too")
	case isFault && errors.Is(err, egress.ErrUnsure):
		c.warn(fault.Cause, "ask a real question with --signer")
	case isFault:
		c.failWith(fault)
	default:
		c.fail("the responder is unreachable: "+err.Error(), letThrough)
	}
}

// knock takes any HTTP answer, since a responder wants a question about a certificate.
func knock(ctx context.Context, transport http.RoundTripper, address string) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodHead, address, nil)
	if err != nil {
		return err
	}
	request.Close = true
	response, err := transport.RoundTrip(request)
	if err != nil {
		return err
	}
	return response.Body.Close()
}

func (e *exam) newVerifier() (*trust.Verifier, error) {
	trusted, err := e.config.Trust.Read()
	if err != nil {
		return nil, err
	}
	trusted.StateDir = e.config.StateDir
	trusted.ReadOnly = true
	if e.route != nil {
		trusted.Transport = egress.Transport{Route: *e.route}
	}
	return trust.New(trusted)
}

// checkTrustWarnings adds what only the agent can know to what the files show.
func (e *exam) checkTrustWarnings() {
	var warnings []string
	if verifier, err := e.newVerifier(); err == nil {
		warnings = verifier.Warnings()
		verifier.Close()
	}
	if e.agent != nil {
		for _, warning := range e.agent.Warnings {
			if strings.HasPrefix(warning, trust.UnsavedRevocation) {
				warnings = append(warnings, warning)
			}
		}
	}
	for _, warning := range warnings {
		cause, fix, _ := strings.Cut(warning, "; ")
		e.check("trust").fail(cause, cmp.Or(fix, "see docs/trust.md"))
	}
}
