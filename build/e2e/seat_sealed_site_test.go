//go:build e2e

package e2e

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"apdugate/agent"
	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/config"
	"apdugate/build/internal/harness"
	"apdugate/drivers"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/devpki"
	"apdugate/scenario/sign"
)

// "practice" has to seal. The other two may.
const sealedSeatConfiguration = `device = "%[1]s"
state_dir = "%[1]s.state"
control_socket = "%[1]s.sock"
access = [
  {client = "practice", mandant = "m1", workplaces = ["w1"], sealed = true},
  {client = "pharmacy", mandant = "m2", workplaces = ["w2"]},
  {client = "clinic", mandant = "m3", workplaces = ["w3"]},
]
[mqtt]
brokers = ["%[2]s"]
cert = "%[1]s.pem"
key = "%[1]s.key"
[sealing]
client_ca = ["ca.pem"]
[trust]
anchors = ["signer-ca.pem"]
ocsp = "off"
[maintenance]
enabled = true
`

// sealedSeat is two gateways that seal, behind a hostile relay. When its test ends, all that the relay has carried
// is searched for the secrets of the sessions.
type sealedSeat struct {
	*hostileRelay
	profile sessionProfile
	dir     string
	// ca has issued the certificates of gateways and clients. The relay does not have its key.
	ca       *devpki.Identity
	signer   *sign.Signer
	one, two *seatGateway
	secrets  secretList
}

// seatGateway is the real agent, with a simulated reader.
type seatGateway struct {
	api.Device
	identity *devpki.Identity
	card     *sim.Recorder
	reader   *sim.Reader
	log      bytes.Buffer // to be read once it has stopped
	stop     func()
}

// inSealedSeats runs a test in both profiles at once, each in a seat of its own.
func inSealedSeats(t *testing.T, test func(*testing.T, *sealedSeat)) {
	all := atOnce{t: t}
	defer all.Wait()
	for _, profile := range []sessionProfile{cmsProfile, jwtProfile} {
		all.run(profile.name, func(t *testing.T) {
			s := takeSealedSeat(t, profile)
			test(t, s)
			s.wantNothingLearned()
		})
	}
}

func takeSealedSeat(t *testing.T, profile sessionProfile) *sealedSeat {
	s := &sealedSeat{hostileRelay: startHostileRelay(t), profile: profile, dir: t.TempDir()}
	s.ca = must(devpki.SelfSigned(devpki.CA("site CA")))
	signerCA := must(devpki.SelfSigned(devpki.CA("signer CA")))
	s.signer = signerFor(must(signerCA.Issue(devpki.Signer("signer", ""))))
	writeFile(filepath.Join(s.dir, "ca.pem"), string(s.ca.CertPEM()))
	writeFile(filepath.Join(s.dir, "signer-ca.pem"), string(signerCA.CertPEM()))
	s.one = s.addGateway("gw-01")
	s.two = s.addGateway("gw-02")
	return s
}

func (s *sealedSeat) issue(name string) *devpki.Identity {
	return must(s.ca.Issue(devpki.Client(name)))
}

func (s *sealedSeat) file(g *seatGateway, suffix string) string {
	return filepath.Join(s.dir, string(g.Device)+suffix)
}

func (s *sealedSeat) addGateway(device api.Device) *seatGateway {
	g := &seatGateway{Device: device, identity: s.issue(string(device)), card: sim.Record(newLabelCard())}
	must(0, g.identity.Save(s.file(g, "")))
	writeFile(s.file(g, ".toml"), fmt.Sprintf(sealedSeatConfiguration, device, s.url))
	s.t.Cleanup(func() {
		if s.t.Failed() {
			s.t.Logf("%s said:\n%s", g.Device, harness.Tail(g.log.String(), 2500))
		}
	})
	s.start(g)
	return g
}

func (s *sealedSeat) start(g *seatGateway) {
	s.t.Helper()
	g.reader = sim.NewReader("reader")
	g.reader.Insert(g.card)
	gateway := must(agent.New(must(config.Load(s.file(g, ".toml"))), agent.Options{
		Drivers: []drivers.Driver{g.reader},
		Logger:  slog.New(slog.NewTextHandler(&g.log, nil)),
		Reload:  func() error { return errors.ErrUnsupported }, // with it, the control socket is served
	}))
	mark := s.mark()
	ctx, cancel := context.WithCancel(s.t.Context())
	var running sync.WaitGroup
	running.Go(func() { gateway.Run(ctx) })
	g.stop = func() {
		cancel()
		running.Wait()
	}
	s.t.Cleanup(g.stop)
	s.next(mark, g.Status(), `"online":true`, "cardHandle", "sealingKey")
}

// restart leaves a gateway with no memory of what it has run.
func (s *sealedSeat) restart(g *seatGateway) {
	s.t.Helper()
	g.stop()
	s.start(g)
}

func (s *sealedSeat) statusOf(g *seatGateway) (status api.Status) {
	must(0, json.Unmarshal(s.latestStatus(g), &status))
	return status
}

func (s *sealedSeat) latestStatus(g *seatGateway) []byte {
	all := s.since(0, g.Status())
	return all[len(all)-1]
}

// seatProducer is the real Go client.
type seatProducer struct {
	*client.Client
	name string
}

func (s *sealedSeat) dialSealed(name string) seatProducer {
	identity := s.issue(name).TLS()
	return s.dial(client.Options{Name: name, GatewayCAs: []*x509.Certificate{s.ca.Cert}, Identity: &identity})
}

func (s *sealedSeat) dial(options client.Options) seatProducer {
	options.Brokers = []string{s.url}
	options.Timeout = patience
	return seatProducer{Client: harness.Site{T: s.t}.Connect(options), name: options.Name}
}

// seatSession is a session with the topics that it uses.
type seatSession struct {
	*client.Session
	producer          seatProducer
	gateway           *seatGateway
	requests, replies string
}

func (s *sealedSeat) tryOpen(
	ctx context.Context, p seatProducer, g *seatGateway, options client.SessionOptions,
) (session seatSession, err error) {
	session = seatSession{producer: p, gateway: g, requests: g.Request(p.name), replies: g.Reply(p.name)}
	if options.TimeSpan == 0 {
		options.TimeSpan = scenario.MaxTimeSpan
	}
	if options.CAN != "" {
		s.secrets.add(secretCAN, []byte(options.CAN))
	}
	if s.profile.isJWT {
		session.Session, err = p.Start(ctx, client.Target{Device: g.Device}, s.signer, options)
	} else {
		session.Session, err = p.Open(ctx, client.Target{Device: g.Device}, s.signer, options)
	}
	if err == nil {
		s.secrets.addSessionID(session.ID())
	}
	return session, err
}

func (s *sealedSeat) openWith(p seatProducer, g *seatGateway, options client.SessionOptions) seatSession {
	s.t.Helper()
	session, err := s.tryOpen(s.t.Context(), p, g, options)
	if err != nil {
		s.t.Fatalf("%s cannot open a session on %s: %v", p.name, g.Device, err)
	}
	return session
}

func (s *sealedSeat) open(p seatProducer, g *seatGateway) seatSession {
	s.t.Helper()
	return s.openWith(p, g, client.SessionOptions{})
}

// producerCall is one that is under way while the relay acts.
type producerCall struct {
	s        *sealedSeat
	producer seatProducer
	label    string
	cancel   func()
	done     chan struct{}
	results  scenario.ResultList
	err      error
}

func (s *sealedSeat) begin(p seatProducer, label string, do func(context.Context) (scenario.ResultList, error)) *producerCall {
	ctx, cancel := context.WithCancel(s.t.Context())
	call := &producerCall{s: s, producer: p, label: label, cancel: cancel, done: make(chan struct{})}
	if label != "" {
		s.secrets.addLabel(label)
	}
	go func() {
		defer close(call.done)
		call.results, call.err = do(ctx)
	}()
	return call
}

func (s *sealedSeat) beginOpen(p seatProducer, g *seatGateway) *producerCall {
	return s.begin(p, "", func(ctx context.Context) (scenario.ResultList, error) {
		_, err := s.tryOpen(ctx, p, g, client.SessionOptions{})
		return nil, err
	})
}

func (s *sealedSeat) run(session seatSession, label string) *producerCall {
	return s.begin(session.producer, label, func(ctx context.Context) (scenario.ResultList, error) {
		return session.Run(ctx, labelledAll(label))
	})
}

func (s *sealedSeat) finish(session seatSession, label string) *producerCall {
	return s.begin(session.producer, label, func(ctx context.Context) (scenario.ResultList, error) {
		return session.Finish(ctx, labelledAll(label))
	})
}

// runAhead sends the scenario with a number, whatever has become of those before it.
func (s *sealedSeat) runAhead(session seatSession, number int, label string) *producerCall {
	return s.do(session.producer, session.gateway, label, s.profile.request(s.signer, session.ID(), number, label))
}

func (s *sealedSeat) do(p seatProducer, g *seatGateway, label string, request api.Request) *producerCall {
	return s.begin(p, label, func(ctx context.Context) (scenario.ResultList, error) {
		reply, err := p.Do(ctx, g.Device, request)
		return must(reply.Results()), err
	})
}

// catch returns the first new message on a topic once a call has begun.
func (s *sealedSeat) catch(topic string, begin func() *producerCall) (*producerCall, []byte) {
	s.t.Helper()
	mark := s.mark()
	call := begin()
	return call, s.next(mark, topic)
}

// giveUp ends the wait, once the client has read all that the relay has sent it.
func (c *producerCall) giveUp() *producerCall {
	must(c.producer.Status(c.s.t.Context(), c.s.two.Device)) // it comes behind the rest
	c.cancel()
	return c
}

// wantAnswer expects success, with the card's response to this very command.
func (c *producerCall) wantAnswer() {
	c.s.t.Helper()
	<-c.done
	if c.err != nil || len(c.results) != 1 || string(c.results[0].Data()) != c.label {
		c.s.t.Fatalf("for %q the producer got %q, and %v", c.label, c.results, c.err)
	}
}

// wantDoubt expects a failure which says that the command may have run.
func (c *producerCall) wantDoubt(cause error) {
	c.s.t.Helper()
	<-c.done
	if !errors.Is(c.err, cause) || !errors.Is(c.err, client.ErrInDoubt) || len(c.results) > 0 {
		c.s.t.Fatalf("for %q the producer got %q, and %v; want %v, in doubt", c.label, c.results, c.err, cause)
	}
}

// wantRefusal expects a failure which says that nothing ran.
func (c *producerCall) wantRefusal(cause error) {
	c.s.t.Helper()
	<-c.done
	if !errors.Is(c.err, cause) || errors.Is(c.err, client.ErrInDoubt) || len(c.results) > 0 {
		c.s.t.Fatalf("for %q the producer got %q, and %v; want %v, without doubt", c.label, c.results, c.err, cause)
	}
}

func hexDigest(message []byte) string { return fmt.Sprintf("%x", sha256.Sum256(message)) }

// inject delivers a message in a client's name, and checks the code of the plain reply with this id.
func (s *sealedSeat) inject(what string, g *seatGateway, name, id string, message []byte, want scenario.Code) api.Reply {
	s.t.Helper()
	mark := s.mark()
	s.deliver(g.Request(name), message)
	var reply api.Reply
	must(0, json.Unmarshal(s.next(mark, g.Reply(name), id), &reply))
	if reply.Code != want {
		s.t.Errorf("%s: got %d %q, want %d", what, reply.Code, reply.Message, want)
	}
	return reply
}

func (s *sealedSeat) wantUnopened(what string, g *seatGateway, name string, message []byte) {
	s.t.Helper()
	s.inject(what, g, name, hexDigest(message), message, scenario.CodeNotSealed)
}

// wantRuns compares the logs of both cards.
func (s *sealedSeat) wantRuns(first, second []string) {
	s.t.Helper()
	wantRun(s.t, s.one.card, first...)
	wantRun(s.t, s.two.card, second...)
}

// learned stops the gateways, and returns the secrets that can be found in what the relay has carried.
func (s *sealedSeat) learned() []foundSecret {
	for _, g := range []*seatGateway{s.one, s.two} {
		g.stop()
		s.secrets.addSealedSessionsIn(g.log.String())
	}
	return s.secrets.findIn(s.all())
}

func (s *sealedSeat) wantNothingLearned() {
	s.t.Helper()
	for _, found := range slices.Compact(s.learned()) {
		s.t.Errorf("the relay found the %s %q on %s", found.kind, found.value, found.topic)
	}
}
