package doctor

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/url"
	"strings"
	"syscall"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/link"
)

// checkBrokers goes step by step, so that the first one to fail names the cause.
func (e *exam) checkBrokers(ctx context.Context) {
	m := e.config.MQTT
	brokers, _ := link.ParseBrokers(m.Brokers, m.AllowPlaintext) // loading has checked them
	tlsConfig, tlsErr := m.ReadTLS()
	password, passwordErr := m.ReadPassword()
	for _, broker := range brokers {
		if !e.checkNameLookup(ctx, broker.Hostname()) {
			continue
		}
		socket := e.checkTCP(ctx, broker)
		if socket == nil {
			continue
		}
		if tlsErr != nil || passwordErr != nil {
			e.check("login").skip("the files for it cannot be read")
		} else if e.checkTLS(ctx, socket, broker, tlsConfig) {
			e.checkLogin(ctx, broker, link.Options{TLS: tlsConfig, Username: m.Username, Password: password})
		}
		socket.Close()
	}
}

func (e *exam) checkNameLookup(ctx context.Context, host string) bool {
	if net.ParseIP(host) != nil {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, 2*patience) // a second server is asked after five seconds
	defer cancel()
	c := e.check("name lookup")
	addresses, err := net.DefaultResolver.LookupHost(ctx, host)
	if failure, ok := errors.AsType[*net.DNSError](err); ok && failure.IsNotFound {
		c.fail("the name server does not know "+host, "correct mqtt.brokers, or ask the site's IT to add the name")
	} else if err != nil {
		c.fail("no name server answers for "+host, "check the cable, ip address and /etc/resolv.conf")
	} else {
		c.pass(host + " is " + addresses[0])
	}
	return err == nil
}

func (e *exam) checkTCP(ctx context.Context, broker *url.URL) net.Conn {
	c := e.check("TCP")
	socket, err := (&net.Dialer{Timeout: patience}).DialContext(ctx, "tcp", broker.Host)
	switch {
	case err == nil:
		c.pass(broker.Host + " is open")
	case errors.Is(err, syscall.ECONNREFUSED):
		c.fail("nothing listens on "+broker.Host, "check the port in mqtt.brokers, and that the broker runs")
	case errors.Is(err, syscall.ENETUNREACH), errors.Is(err, syscall.EHOSTUNREACH):
		c.fail("there is no route to "+broker.Host, "check the cable, ip address and ip route")
	default:
		c.fail(broker.Host+" does not answer", "have the site's firewall let this gateway out on TCP port "+broker.Port())
	}
	return socket
}

// checkTLS closes the socket, so that a broker does not wait for a login on it.
func (e *exam) checkTLS(ctx context.Context, socket net.Conn, broker *url.URL, config *tls.Config) bool {
	defer socket.Close()
	if broker.Scheme == "mqtt" || broker.Scheme == "ws" {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	c, config := e.check("TLS"), config.Clone()
	config.ServerName = broker.Hostname()
	secured := tls.Client(socket, config)
	err := secured.HandshakeContext(ctx)
	invalid, isInvalid := errors.AsType[x509.CertificateInvalidError](err)
	_, isUnknown := errors.AsType[x509.UnknownAuthorityError](err)
	misnamed, isMisnamed := errors.AsType[x509.HostnameError](err)
	switch {
	case err == nil:
		c.pass("the broker's certificate is valid until " + secured.ConnectionState().PeerCertificates[0].NotAfter.Format(time.DateOnly))
	case isUnknown:
		c.fail("the broker's certificate is from a CA that this gateway does not know", "put that CA into mqtt.ca; if it is there, a proxy at the site may be opening TLS")
	case isMisnamed:
		c.fail(strings.TrimPrefix(misnamed.Error(), "x509: "), "write the broker in mqtt.brokers as its certificate names it")
	case isInvalid && invalid.Reason == x509.Expired:
		c.fail("the broker's certificate is not valid now: "+invalid.Detail, "check the clock here, and else have the operator renew it")
	case isAlert(err):
		e.refusedCertificate(err)
	default:
		c.fail("the handshake failed: "+err.Error(), "check that "+broker.Host+" is the broker's TLS port")
	}
	return err == nil
}

// isAlert reports whether the broker broke TLS off and said why.
func isAlert(err error) bool {
	failure, ok := errors.AsType[*net.OpError](err)
	return ok && failure.Op == "remote error"
}

// isUnsent reports that the broker hung up before the login went out. In TLS 1.3 that
// is how a refused certificate shows when the reset overtakes our reading of the alert.
func isUnsent(err error) bool {
	failure, ok := errors.AsType[*net.OpError](err)
	return ok && failure.Op == "write" && !failure.Timeout()
}

func (e *exam) refusedCertificate(err error) {
	e.check("login").fail("the broker does not take this gateway's certificate: "+err.Error(), "mqtt.cert has to be valid, and from the CA that the broker trusts")
}

func (e *exam) checkLogin(ctx context.Context, broker *url.URL, options link.Options) {
	c, p := e.check("login"), newProbe(api.Device(e.config.Device))
	// The agent's client id would throw the agent off the broker.
	options.ClientID, options.Filter, options.Receive = "doctor-"+rand.Text()[:16], p.device.Request(string(p.device)), p.hear
	conn, err := link.Dial(ctx, broker, options)
	switch {
	case err == nil:
		defer conn.Close()
		c.pass("the broker admits this gateway")
		e.checkTopics(p.run(ctx, conn), broker)
	case errors.Is(err, link.ErrSubscription):
		e.check("ACL").fail(err.Error(), e.fixForACL())
	case isAlert(err), broker.Scheme == "mqtts" && isUnsent(err):
		e.refusedCertificate(err)
	default:
		c.fail(err.Error(), "check mqtt.cert, or mqtt.username and password_file, against the broker's log")
	}
}
