package doctor

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"net"
	"net/url"
	"strings"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/egress"
	"apdugate/agent/internal/link"
)

// checkBrokers goes step by step, so that the first one to fail names the cause.
func (e *exam) checkBrokers(ctx context.Context) {
	if e.route == nil {
		return
	}
	m := e.config.MQTT
	brokers, _ := link.ParseBrokers(m.Brokers, m.AllowPlaintext) // loading has checked them
	tlsConfig, tlsErr := m.ReadTLS()
	password, passwordErr := m.ReadPassword()
	for _, broker := range brokers {
		switch {
		case !e.checkWays(ctx, broker, tlsConfig):
		case tlsErr != nil || passwordErr != nil:
			e.check("login").skip("the files for it cannot be read")
		default:
			options := link.Options{Route: *e.route, TLS: tlsConfig, Username: m.Username, Password: password}
			e.checkLogin(ctx, broker, options)
		}
	}
}

// checkWays takes them in the agent's order. A failure is only a warning if a later way leads to the broker.
func (e *exam) checkWays(ctx context.Context, broker *url.URL, config *tls.Config) (reached bool) {
	ways := e.route.Ways(broker)
	if len(ways) == 1 {
		return e.checkWay(ctx, ways[0], broker, config)
	}
	var findings []Finding
	held := *e
	held.report = func(finding Finding) { findings = append(findings, finding) }
	reached = held.checkWay(ctx, ways[0], broker, config) || held.checkWay(ctx, ways[1], broker, config)
	for _, finding := range findings {
		if reached && finding.Verdict == Failed {
			finding.Verdict = Warned
			finding.Fix = "the broker is reached " + ways[1].String() + "; to try nothing else, set proxy or no_proxy"
		}
		e.report(finding)
	}
	return reached
}

// checkWay leaves TLS out if config is nil. It closes the socket, so that a broker does not wait for a login on it.
func (e *exam) checkWay(ctx context.Context, way egress.Way, broker *url.URL, config *tls.Config) bool {
	c := e.check("TCP")
	wait := patience
	if way.ProxyHost() != "" { // which looks the name up itself
		c = e.check("proxy")
		wait = 2 * patience
	} else if !e.checkNameLookup(ctx, broker) {
		return false
	}
	dialling, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	socket, err := way.Dial(dialling, broker.Host, nil)
	if err != nil {
		c.failWith(link.ExplainDial(err, broker))
		return false
	}
	defer socket.Close()
	c.pass(broker.Host + " is open" + through(way))
	if config == nil || broker.Scheme == "mqtt" || broker.Scheme == "ws" {
		return true
	}
	return e.checkTLS(ctx, socket, way, broker, config)
}

// through is empty for the direct way.
func through(way egress.Way) string {
	if way.ProxyHost() == "" {
		return ""
	}
	return " " + way.String()
}

func (e *exam) checkNameLookup(ctx context.Context, broker *url.URL) bool {
	host := broker.Hostname()
	if net.ParseIP(host) != nil {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, 2*patience) // a second server is asked after five seconds
	defer cancel()
	c := e.check("name lookup")
	addresses, err := net.DefaultResolver.LookupHost(ctx, host)
	if err != nil {
		c.failWith(link.ExplainDial(err, broker))
		return false
	}
	c.pass(host + " is " + addresses[0])
	return true
}

func (e *exam) checkTLS(
	ctx context.Context, socket net.Conn, way egress.Way, broker *url.URL, config *tls.Config,
) bool {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	secured, err := link.Secure(ctx, socket, way, broker, config)
	switch {
	case errors.Is(err, link.ErrCertificateRefused):
		e.check("login").failWith(err)
		return false
	case err != nil:
		e.check("TLS").failWith(err)
		return false
	}
	defer secured.Close()
	state := secured.ConnectionState()
	detail := "the broker's certificate is valid until " + state.PeerCertificates[0].NotAfter.Format(time.DateOnly)
	if state.NegotiatedProtocol != "" {
		detail += ", and ALPN chose " + state.NegotiatedProtocol
	}
	e.check("TLS").pass(detail)
	return true
}

func (e *exam) checkLogin(ctx context.Context, broker *url.URL, options link.Options) {
	c := e.check("login")
	p := newProbe(api.Device(e.config.Device))
	// The agent's client id would throw the agent off the broker.
	options.ClientID = "doctor-" + rand.Text()[:16]
	options.Filter = p.device.Request(string(p.device))
	options.Receive = p.hear
	conn, err := link.Dial(ctx, broker, options)
	switch {
	case err == nil:
		defer conn.Close()
		c.pass("the broker admits this gateway")
		e.checkTopics(p.run(ctx, conn), broker)
	case errors.Is(err, link.ErrSubscription):
		e.check("ACL").fail(err.Error(), e.fixForACL())
	default:
		c.failWith(err)
	}
}

// forGateway words a fault, which is written for any client, for one who stands at a gateway.
var forGateway = strings.NewReplacer(
	"this client", "this gateway", " (--broker)", "", " (--ca)", "", " (--cert)", "", " (--alpn)", "",
	" (--proxy)", "", " (--proxy-password-file)", "",
)

// failWith takes the fix from the error, if that has one.
func (c check) failWith(err error) {
	if fault, ok := errors.AsType[*egress.Fault](err); ok {
		c.fail(forGateway.Replace(fault.Cause), forGateway.Replace(fault.Fix))
		return
	}
	c.fail(err.Error(), "see the broker's log")
}
