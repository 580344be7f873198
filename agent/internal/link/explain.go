package link

// This is the one place that says why a broker cannot be reached. The log, doctor and
// apdugatectl all show these words, so a setting is named by its key and by its flag.

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/eclipse/paho.mqtt.golang/packets"

	"apdugate/agent/internal/egress"
	"apdugate/scenario/text"
)

const (
	brokerSetting = "mqtt.brokers (--broker)"
	caSetting     = "mqtt.ca (--ca)"
	certSetting   = "mqtt.cert (--cert)"
	alpnSetting   = "mqtt.alpn (--alpn)"

	orProxy = "; if the site's only way out is a proxy, set proxy (--proxy)"
	orALPN  = "a port that is shared with other services needs the broker's ALPN name in " + alpnSetting
	reissue = "have the broker's certificate reissued"
)

// ErrCertificateRefused lies beneath the fault of a broker that does not take our certificate.
var ErrCertificateRefused = errors.New("the broker does not take this client's certificate")

func fault(err error, cause, fix string) *egress.Fault {
	return &egress.Fault{Cause: cause, Fix: fix, Err: err}
}

// brief is an error's text, which may quote a peer.
func brief(err error) string {
	return fmt.Sprintf("%.300s", text.Printable(strings.TrimPrefix(err.Error(), "x509: ")))
}

func isTimeout(err error) bool {
	network, ok := errors.AsType[net.Error](err)
	return ok && network.Timeout()
}

func isHangUp(err error) bool {
	ends := []error{io.EOF, io.ErrUnexpectedEOF, syscall.ECONNRESET, syscall.EPIPE}
	return slices.ContainsFunc(ends, func(end error) bool { return errors.Is(err, end) })
}

// orTimeout tells a context that was ended for a reason, which is that time has run out, from one that was cancelled.
func orTimeout(ctx context.Context, err error) error {
	if errors.Is(err, context.Canceled) && !errors.Is(context.Cause(ctx), context.Canceled) {
		return context.DeadlineExceeded
	}
	return err
}

// alertOf returns the reason with which the peer has broken TLS off, if it has.
func alertOf(err error) string {
	if failure, ok := errors.AsType[*net.OpError](err); ok && failure.Op == "remote error" {
		return strings.TrimPrefix(failure.Err.Error(), "tls: ")
	}
	return ""
}

// ifShared adds the advice on ALPN, except on the port that is MQTT's alone.
func ifShared(broker *url.URL) string {
	if !encrypted(broker) || broker.Port() == defaultPorts["mqtts"] {
		return ""
	}
	return "; " + orALPN
}

// ExplainDial explains a failed name lookup or TCP connection.
func ExplainDial(err error, broker *url.URL) *egress.Fault {
	if explained, ok := errors.AsType[*egress.Fault](err); ok {
		return explained
	}
	lookup, isLookup := errors.AsType[*net.DNSError](err)
	host := broker.Hostname()
	switch {
	case errors.Is(err, context.Canceled):
		return fault(err, "the attempt was cancelled", "try again")
	case isLookup && lookup.IsNotFound:
		return fault(err, "the name server does not know "+host,
			"correct "+brokerSetting+", or ask the site's IT to add the name"+orProxy)
	case isLookup:
		return fault(err, "no name server answers for "+host,
			"check the cable, ip address and /etc/resolv.conf"+orProxy)
	case errors.Is(err, syscall.ECONNREFUSED):
		return fault(err, "nothing listens on "+broker.Host+" (connection refused)",
			"check the port in "+brokerSetting+", that the broker runs, and that no firewall rejects it")
	case errors.Is(err, syscall.ENETUNREACH), errors.Is(err, syscall.EHOSTUNREACH):
		return fault(err, "there is no route to "+broker.Host, "check the cable, ip address and ip route"+orProxy)
	case isTimeout(err):
		return fault(err, broker.Host+" does not answer",
			"have the site's firewall let this machine out on TCP port "+broker.Port()+orProxy)
	}
	return fault(err, brief(err), "check this machine's own firewall and limits")
}

// handshake is what decides the advice on a failed one.
type handshake struct {
	broker *url.URL
	way    egress.Way
	alpn   []string
}

func (h handshake) explain(err error) *egress.Fault {
	if explained := h.explainCertificate(err); explained != nil {
		return explained
	}
	failed := "the handshake failed: " + brief(err)
	checkPort := "check that " + h.broker.Host + " is the broker's TLS port"
	_, isPlain := errors.AsType[tls.RecordHeaderError](err)
	switch alert := alertOf(err); {
	case alert == "no application protocol":
		return fault(err, fmt.Sprintf("the server takes none of the ALPN names %q", h.alpn),
			"write the name that the broker's operator gives into "+alpnSetting+", or none if there is none")
	case alert == "protocol version not supported", strings.Contains(err.Error(), "unsupported protocol version"):
		return fault(err, failed, "have the broker offer TLS 1.2 or 1.3")
	case alert == "unrecognized name":
		return fault(err, failed, "the server goes by the host name; write the broker's own into "+brokerSetting)
	case alert == "handshake failure":
		return fault(err, failed, "the broker may want a client certificate in "+certSetting+
			", or has no key and cipher in common with us: it needs ECDHE, and RSA or a NIST curve"+h.ifShared())
	case isAboutCertificate(alert):
		return refusedCertificate(err, h.broker)
	case isPlain:
		return fault(err, failed, checkPort)
	case h.way.ProxyHost() != "":
		checkPort += ", and that the proxy lets TLS through unopened"
	case isTimeout(err):
		checkPort += ", and that no firewall drops its traffic"
	}
	if isTimeout(err) {
		failed = "the handshake failed: no answer in time"
	}
	return fault(err, failed, checkPort+"; "+orALPN)
}

func (h handshake) ifShared() string {
	if len(h.alpn) > 0 {
		return "; " + orALPN
	}
	return ifShared(h.broker)
}

// explainCertificate is nil unless err is about the broker's certificate.
// On a shared port, that may be another service's.
func (h handshake) explainCertificate(err error) *egress.Fault {
	var explained *egress.Fault
	misnamed, isMisnamed := errors.AsType[x509.HostnameError](err)
	invalid, isInvalid := errors.AsType[x509.CertificateInvalidError](err)
	unknown, isUnknown := errors.AsType[x509.UnknownAuthorityError](err)
	_, isOther := errors.AsType[*tls.CertificateVerificationError](err)
	switch {
	case isMisnamed:
		explained = explainName(misnamed)
	case isInvalid:
		return explainInvalid(invalid)
	case isUnknown && unknown.Cert != nil:
		explained = explainIssuer(unknown, h.way)
	case isOther:
		explained = fault(err, "the broker's certificate cannot be verified: "+brief(err),
			"check "+caSetting+", or "+reissue)
	case strings.Contains(err.Error(), "failed to parse certificate"): // which has no type
		return fault(err, "the broker's certificate cannot be read: "+brief(err),
			reissue+" by today's rules, with an RSA key or one on a NIST curve")
	default:
		return nil
	}
	explained.Fix += h.ifShared()
	return explained
}

func explainName(err x509.HostnameError) *egress.Fault {
	cert := err.Certificate
	entry := "DNS:" + err.Host
	isAddress := net.ParseIP(err.Host) != nil
	if isAddress {
		entry = "IP:" + err.Host
	}
	withEntry := reissue + " with subjectAltName = " + entry
	switch {
	case len(cert.DNSNames)+len(cert.IPAddresses) == 0:
		return fault(err, fmt.Sprintf("the broker's certificate names no host in a subjectAltName, "+
			"and its common name %.64q does not count", cert.Subject.CommonName),
			"reissue it with subjectAltName = "+entry)
	case isAddress && slices.Contains(cert.DNSNames, err.Host):
		return fault(err, "the broker's certificate has "+err.Host+" as a DNS name, which does not count", withEntry)
	}
	cause := brief(err)
	if isAddress && len(cert.IPAddresses) == 0 { // the library's text would name no name
		names := text.Printable(strings.Join(cert.DNSNames, ", "))
		cause = fmt.Sprintf("certificate is valid for %.200s, not %s", names, err.Host)
	}
	return fault(err, cause, "write the broker in "+brokerSetting+" as its certificate names it, or "+withEntry)
}

func explainInvalid(err x509.CertificateInvalidError) *egress.Fault {
	if err.Reason == x509.IncompatibleUsage {
		return fault(err, "the broker's certificate is not one for a server",
			reissue+" with extendedKeyUsage = serverAuth")
	}
	if err.Reason != x509.Expired {
		return fault(err, "the broker's certificate is not valid: "+brief(err), reissue+", by a CA that may issue it")
	}
	whose := "the broker's certificate"
	renew := "have the operator renew it"
	if err.Cert.IsCA {
		whose = fmt.Sprintf("the CA certificate %.64q", err.Cert.Subject.CommonName)
		renew = "put its successor into " + caSetting + ", or into the chain that the broker sends"
	}
	cause := whose + " is not valid now: " + err.Detail
	if time.Now().Before(err.Cert.NotBefore) {
		return fault(err, cause, "the clock here is probably wrong: check time synchronisation")
	}
	return fault(err, cause, "check the clock here, and else "+renew)
}

// explainIssuer reads the error's text, which alone tells of a CA that was found and did not do.
func explainIssuer(err x509.UnknownAuthorityError, way egress.Way) *egress.Fault {
	issuer := fmt.Sprintf("%.64q", err.Cert.Issuer.CommonName)
	switch hint := err.Error(); {
	case strings.Contains(hint, "insecure algorithm"):
		return fault(err, "the broker's certificate, or its CA's, is signed with SHA-1 or MD5",
			"have it reissued with SHA-256")
	case strings.Contains(hint, "cannot sign this kind of certificate"):
		return fault(err, "the issuer "+issuer+" is not marked as a CA",
			"have that CA's certificate reissued with basicConstraints = CA:TRUE and keyUsage = keyCertSign")
	case strings.Contains(hint, "verification"):
		return fault(err, "the broker's certificate is from a CA that this client does not know: another "+issuer,
			"give the CA that issued the broker's certificate in "+caSetting+
				"; the one there has its name and another key")
	}
	opener := "a firewall at the site"
	if way.ProxyHost() != "" {
		opener = "the proxy"
	}
	return fault(err, "the broker's certificate is from a CA that this client does not know: "+issuer,
		"give the CA that issued the broker's certificate in "+caSetting+", with any intermediate; "+
			"if that name is not the operator's, "+opener+" is opening TLS and has to exempt the broker")
}

func isAboutCertificate(alert string) bool {
	return strings.Contains(alert, "certificate") || alert == "error decrypting message" || alert == "access denied"
}

func refusedCertificate(err error, broker *url.URL) *egress.Fault {
	return fault(errors.Join(ErrCertificateRefused, err), fmt.Sprintf("%v: %s", ErrCertificateRefused, alertOf(err)),
		certSetting+" has to be given, valid, not revoked, and from the CA that the broker trusts"+ifShared(broker))
}

// explainUpgrade explains a WebSocket that has not come about.
func explainUpgrade(err error, broker *url.URL) error {
	if err == nil || errors.Is(err, context.Canceled) {
		return err
	}
	if isAboutCertificate(alertOf(err)) {
		return refusedCertificate(err, broker)
	}
	refusal, isRefusal := errors.AsType[upgradeError](err)
	fix := "check the path in " + brokerSetting + ", which is often /mqtt"
	switch {
	case !isRefusal && encrypted(broker):
		fix = "if this port speaks plain MQTT over TLS, write mqtts://; the broker may also want another " + certSetting
	case !isRefusal:
		fix = "if this port speaks plain MQTT, write mqtt://, and if it wants TLS, wss://"
	case refusal.status == http.StatusUnauthorized, refusal.status == http.StatusForbidden:
		fix = "the web server before the broker does not admit this client; check " + certSetting + " and the path"
	case refusal.status >= http.StatusInternalServerError:
		fix = "the web server cannot reach the broker behind it; tell the operator"
	}
	return fault(err, "there is no WebSocket: "+brief(err), fix+ifShared(broker))
}

// explainLogin explains a CONNECT that has not been accepted.
func explainLogin(err error, broker *url.URL) error {
	refused := "the broker refused the login: " + brief(err)
	switch {
	case errors.Is(err, context.Canceled):
		return err
	case errors.Is(err, packets.ErrorRefusedNotAuthorised), errors.Is(err, packets.ErrorRefusedBadUsernameOrPassword):
		return fault(err, refused, "check the certificate, or the user name and password, against the broker's log")
	case errors.Is(err, packets.ErrorRefusedIDRejected):
		return fault(err, refused, "the broker has rules for client ids; a gateway's is set by mqtt.client_id")
	case errors.Is(err, packets.ErrorRefusedBadProtocolVersion):
		return fault(err, refused, "have the broker allow MQTT 3.1.1")
	case errors.Is(err, packets.ErrorRefusedServerUnavailable):
		return fault(err, refused, "the broker is starting or full; its log says which")
	case isAboutCertificate(alertOf(err)):
		return refusedCertificate(err, broker)
	}
	cause := "no broker answered the login: " + brief(err)
	if isHangUp(err) {
		cause = "the broker hung up: " + brief(err)
	}
	switch broker.Scheme {
	case "mqtt":
		return fault(err, cause,
			"it may want TLS or a WebSocket on this port, with mqtts:// or ws://; else see its log")
	case "ws":
		return fault(err, cause, "check the path in "+brokerSetting+", and see the broker's log")
	case "wss":
		return fault(err, cause, "check the path in "+brokerSetting+", and see the broker's log"+ifShared(broker))
	}
	return fault(err, cause, orALPN+"; else it may want wss://, or another client certificate, which its log would say")
}
