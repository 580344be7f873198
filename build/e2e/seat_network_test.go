//go:build e2e

package e2e

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"

	"apdugate/agent/client"
	"apdugate/scenario"
	"apdugate/scenario/devpki"
)

const brokerAddress = "localhost:8883"

// serveEach listens on a free port until the test ends, and returns it as localhost:PORT.
func serveEach(t *testing.T, serve func(net.Conn)) string {
	listener := must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer conn.Close()
				serve(conn)
			}()
		}
	}()
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	return "localhost:" + port
}

type wireDirection int

const (
	toBroker wireDirection = iota
	fromBroker
)

// longChunk is above the size of a status, and below that of the first TLS record of a message with three longLabels.
const longChunk = 1100

// longLabel is mostly 0x44, whose hex stays hex when the lowest bit of a digit is flipped.
var longLabel = "secret" + strings.Repeat("D", 240)

// wiretap relays bytes to the broker. It records them, and changes them when told to.
type wiretap struct {
	address string

	mu       sync.Mutex
	recorded []byte
	next     map[wireDirection]func([]byte) []byte
}

// startWiretap takes a login where it is to be spoken to in plain text, and nil where it is to see only TLS.
func startWiretap(t *testing.T, login *tls.Config) *wiretap {
	w := &wiretap{next: map[wireDirection]func([]byte) []byte{}}
	w.address = serveEach(t, func(near net.Conn) {
		far, err := new(net.Dialer).DialContext(t.Context(), "tcp", brokerAddress)
		if err != nil {
			return
		}
		if login != nil {
			far = tls.Client(far, login)
		}
		go w.pump(near, far, toBroker)
		w.pump(far, near, fromBroker)
	})
	return w
}

func (w *wiretap) pump(from, to net.Conn, direction wireDirection) {
	defer to.Close()
	buffer := make([]byte, 64<<10)
	for {
		n, err := from.Read(buffer)
		if err == nil {
			_, err = to.Write(w.handle(buffer[:n], direction))
		}
		if err != nil {
			return
		}
	}
}

func (w *wiretap) handle(chunk []byte, direction wireDirection) []byte {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.recorded = append(w.recorded, chunk...)
	change := w.next[direction]
	if change == nil || len(chunk) < longChunk {
		return chunk
	}
	delete(w.next, direction)
	return change(chunk)
}

// changeNext applies to the next long chunk in one direction.
func (w *wiretap) changeNext(direction wireDirection, change func([]byte) []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.next[direction] = change
}

func (w *wiretap) hasSeen(text string) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return bytes.Contains(w.recorded, []byte(text))
}

func flipMiddleBit(chunk []byte) []byte {
	chunk[len(chunk)/2] ^= 1
	return chunk
}

func sendTwice(chunk []byte) []byte { return slices.Concat(chunk, chunk) }

// runLongCommand runs longLabel three times by a JWT, whose reply is plain hex, and returns the middle response.
func runLongCommand(t *testing.T, in *installation, producer *client.Client, tamper func()) (response string) {
	t.Helper()
	session := jwtProfile.open(t, producer, gw01, in.signer())
	tamper()
	results := must(session.Finish(t.Context(), labelledAll(longLabel, longLabel, longLabel)))
	wantRun(t, in.card, longLabel, longLabel, longLabel)
	return string(results[1].Data())
}

func TestNetworkCannotReadOrChangeAMessage(t *testing.T) {
	tap := startWiretap(t, nil)
	in := install(t, newLabelCard(), brokerAddress, tap.address)
	brokers := []string{"mqtts://" + tap.address}
	producer := in.connect(client.Options{Brokers: brokers, Name: "practice", TLS: in.tlsOf("practice")})
	giveaways := []string{hex.EncodeToString([]byte(longLabel)), "apdugate/gw-01", "signedScenario"}

	t.Run("read", func(t *testing.T) {
		runLongCommand(t, in, producer, func() {})
		for _, text := range giveaways {
			if tap.hasSeen(text) {
				t.Errorf("it has read %q", text)
			}
		}
	})

	producer.Close() // so that the next long chunk is the gateway's
	direct := in.dial()
	for name, attack := range map[string]struct {
		direction wireDirection
		change    func([]byte) []byte
	}{
		"change a request": {fromBroker, flipMiddleBit},
		"change a reply":   {toBroker, flipMiddleBit},
		"replay a request": {fromBroker, sendTwice},
		"replay a reply":   {toBroker, sendTwice},
	} {
		t.Run(name, func(t *testing.T) {
			response := runLongCommand(t, in, direct, func() { tap.changeNext(attack.direction, attack.change) })
			if response != longLabel {
				t.Errorf("the producer got %q", response)
			}
			in.gateway.await("no connection to the broker")
			in.gateway.await("msg=connected")
		})
	}

	t.Run("control: without TLS", func(t *testing.T) {
		login := in.tlsOf("gw-01")
		login.ServerName = "localhost"
		plain := startWiretap(t, login)
		in.gateway.stop(syscall.SIGTERM)
		in.gateway = in.startGateway("mqtts://"+brokerAddress, "mqtt://"+plain.address)
		if runLongCommand(t, in, direct, func() { plain.changeNext(toBroker, flipMiddleBit) }) == longLabel {
			t.Error("the flipped bit changed nothing")
		}
		for _, text := range giveaways {
			if !plain.hasSeen(text) {
				t.Errorf("it has not read %q", text)
			}
		}
	})
}

// impostor poses as the broker, and counts who comes and who then speaks to it.
type impostor struct {
	address        string
	came, believed atomic.Int32
}

func startImpostor(t *testing.T, certificate tls.Certificate, maxVersion uint16) *impostor {
	i := &impostor{}
	config := &tls.Config{ //nolint:gosec // an attacker offers what it likes
		Certificates: []tls.Certificate{certificate}, MinVersion: tls.VersionTLS10, MaxVersion: maxVersion,
	}
	i.address = serveEach(t, func(conn net.Conn) {
		i.came.Add(1)
		if n, _ := tls.Server(conn, config).Read(make([]byte, 1)); n > 0 {
			i.believed.Add(1)
		}
	})
	return i
}

func TestNetworkCannotPoseAsTheBroker(t *testing.T) {
	s := newSite(t)
	s.ListGateways("gw-01")
	s.startBroker()
	ca, broker := s.identity("broker-ca"), s.identity("broker")
	genuine := func() *x509.Certificate { return devpki.Server("broker", "localhost") }
	expired := genuine()
	expired.NotAfter = time.Now().Add(-time.Minute)
	clientNamedLikeIt := devpki.Client("localhost")
	clientNamedLikeIt.DNSNames = []string{"localhost"}
	underAClient := must(s.identity("pharmacy").Issue(genuine())).TLS()
	underAClient.Certificate = append(underAClient.Certificate, s.identity("pharmacy").Cert.Raw)
	withoutTheKey := broker.TLS()
	withoutTheKey.PrivateKey = s.identity("pharmacy").Key

	const control = "control: the broker's own key"
	impostors := map[string]*impostor{"TLS 1.1": startImpostor(t, broker.TLS(), tls.VersionTLS11)}
	for name, certificate := range map[string]tls.Certificate{
		"a self-signed certificate":        must(devpki.SelfSigned(genuine())).TLS(),
		"the signers' CA":                  must(s.identity("signer-ca").Issue(genuine())).TLS(),
		"a client's certificate":           s.identity("pharmacy").TLS(),
		"another gateway's certificate":    must(ca.Issue(devpki.Client("gw-02"))).TLS(),
		"a client with the broker's name":  must(ca.Issue(clientNamedLikeIt)).TLS(),
		"a certificate issued by a client": underAClient,
		"another host's certificate":       must(ca.Issue(devpki.Server("broker", "other.example"))).TLS(),
		"an expired certificate":           must(ca.Issue(expired)).TLS(),
		"the certificate without its key":  withoutTheKey,
		control:                            broker.TLS(),
	} {
		impostors[name] = startImpostor(t, certificate, tls.VersionTLS13)
	}

	// Brokers are tried in order, so whoever reaches the real one has met all the others.
	for _, scheme := range []string{"mqtts", "wss"} {
		var brokers []string
		for _, i := range impostors {
			brokers = append(brokers, scheme+"://"+i.address)
		}
		brokers = append(brokers, "mqtts://"+brokerAddress)
		check := func(who string) {
			for name, i := range impostors {
				came, believed := i.came.Swap(0), i.believed.Swap(0)
				if came == 0 || (believed > 0) != (name == control) {
					t.Errorf("%s over %s, %s: %d visits, %d believed", who, scheme, name, came, believed)
				}
			}
		}
		s.configure("mqtts://"+brokerAddress, strings.Join(brokers, `", "`))
		gateway := s.launch("apdugate run --config gateway.toml")
		gateway.await("msg=connected", brokerAddress)
		gateway.stop(syscall.SIGKILL)
		check("the gateway")
		s.connect(client.Options{Brokers: brokers, Name: "practice", TLS: s.tlsOf("practice")}).Close()
		check("a producer")
	}
}

// ocspAnswer is what a responder with this key says of a certificate at some time.
func ocspAnswer(issuer, responder, about *devpki.Identity, status int, at time.Time) []byte {
	response := ocsp.Response{SerialNumber: about.Cert.SerialNumber, Status: status, ThisUpdate: at, RevokedAt: at}
	if responder != issuer {
		response.Certificate = responder.Cert
	}
	return must(ocsp.CreateResponse(issuer.Cert, responder.Cert, response, responder.Key))
}

// OCSP goes over plain HTTP, so the network writes whatever answer it likes. It has the key of a revoked signer.
func TestNetworkCannotVouchForASigner(t *testing.T) {
	in := install(t, newLabelCard())
	producer, ca := in.dial(), in.identity("signer-ca")
	var answer atomic.Pointer[[]byte]
	network := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		_, _ = w.Write(*answer.Load())
	}))
	defer network.Close()
	newSigner := func() *devpki.Identity { return must(ca.Issue(devpki.Signer("revoked", network.URL))) }
	tryWith := func(what string, signer *devpki.Identity, der []byte, want scenario.Code) {
		t.Helper()
		answer.Store(&der)
		wantCode(t, what, tryOneCommand(t, producer, signerFor(signer), what), want)
	}

	revoked, now := newSigner(), time.Now()
	for what, forger := range map[string]*devpki.Identity{
		"a copy of the CA": lookalikeOf(ca),
		"the signer":       revoked,
		"another signer":   in.identity("signer"),
		"the TLS CA":       in.identity("broker-ca"),
	} {
		tryWith(fmt.Sprint("signed by ", what), revoked, ocspAnswer(ca, forger, revoked, ocsp.Good, now), 1031)
	}
	const goodTag, unknownTag = "\x80\x00\x18", "\x82\x00\x18" // certStatus, and the tag of thisUpdate
	unknown := ocspAnswer(ca, ca, revoked, ocsp.Unknown, now)
	tryWith("a changed status", revoked, bytes.Replace(unknown, []byte(unknownTag), []byte(goodTag), 1), 1031)
	tryWith("another signer's answer", revoked, ocspAnswer(ca, ca, in.identity("signer"), ocsp.Good, now), 1029)
	tryWith("a replay past its life", revoked, ocspAnswer(ca, ca, revoked, ocsp.Good, now.Add(-2*time.Hour)), 1029)
	tryWith("an empty answer", revoked, nil, 1029)
	tryWith("the true answer", revoked, ocspAnswer(ca, ca, revoked, ocsp.Revoked, now), 1047)
	recent := now.Add(-10 * time.Minute)
	tryWith("a replay after the true answer", revoked, ocspAnswer(ca, ca, revoked, ocsp.Good, recent), 1047)
	wantRun(t, in.card)

	// This is the control, and the limit that the threat model states: no nonce ties an answer to its request.
	revoked = newSigner()
	tryWith("a replay within its life", revoked, ocspAnswer(ca, ca, revoked, ocsp.Good, recent), 0)
	wantRun(t, in.card, "a replay within its life")
}
