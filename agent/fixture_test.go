package agent_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"apdugate/agent"
	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/agent/internal/embedded"
	"apdugate/agent/internal/link"
	"apdugate/drivers"
	"apdugate/drivers/leds"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
	"apdugate/scenario/devpki"
	"apdugate/scenario/sign"
)

var brokerURL string

func TestMain(m *testing.M) {
	dir := must(os.MkdirTemp("", "broker"))
	url, stop, err := embedded.Start(dir)
	brokerURL = must(url, err)
	status := m.Run()
	stop()
	os.RemoveAll(dir)
	if err := goleak.Find(goleak.IgnoreAnyFunction("github.com/nats-io/nats-server/v2/server.(*Server).startGoRoutine.func1")); status == 0 && err != nil {
		fmt.Println(err)
		status = 1
	}
	os.Exit(status)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

const configuration = `device = "DEVICE"
state_dir = "."
control_socket = "sock"
[mqtt]
brokers = ["BROKER"]
[trust]
anchors = ["ca.pem"]
[cards]
timeout = "10s"
[[access]]
client = "practice"
mandant = "m1"
workplaces = ["w1"]
[[access]]
client = "clinic"
mandant = "m2"
workplaces = ["front desk", "ward"]
readers = ["fr*t"]
[[access]]
client = "clinic"
mandant = "m2"
workplaces = ["lab"]
readers = ["fron", "back"]
`

var (
	readGDO     = scenario.Command{0x00, 0xB0, 0x82, 0x00, 0x00}
	readMissing = scenario.Command{0x00, 0xB0, 0x99, 0x00, 0x00}
	// These go to gateway.special and not to the eGK.
	specialCommand = scenario.Command{0x80, 0xEE, 0x00, 0x00}
)

// gateway is the real agent on the embedded broker, with an eGK in the reader
// "front" and an empty reader "back".
type gateway struct {
	t      *testing.T
	dir    string
	device api.Device
	agent  *agent.Agent
	stop   func()
	bootID string

	ca          *devpki.Identity
	signer      *sign.Signer
	ocspURL     string
	front, back *sim.Reader
	card        *sim.Recorder
	pins        [3]ledPin
	socket      string
	more        []drivers.Driver

	conn   *link.Conn
	inbox  chan link.Message
	unread []link.Message

	mu      sync.Mutex
	ocsp    http.Handler
	special sim.Func
	public  bytes.Buffer // the log, the events and the status
}

func (g *gateway) Write(p []byte) (int, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.public.Write(p)
}

func (g *gateway) locked(change func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	change()
}

type specialEGK struct {
	sim.Card
	g *gateway
}

func (c specialEGK) Process(ctx context.Context, command []byte) []byte {
	process := c.Card.Process
	if command[1] == specialCommand[1] {
		c.g.locked(func() { process = c.g.special })
	}
	return process(ctx, command)
}

// start takes pairs of old and new text for the configuration.
func start(t *testing.T, edits ...string) *gateway {
	g := &gateway{
		t: t, dir: t.TempDir(), device: api.Device("gw-" + rand.Text()), inbox: make(chan link.Message, 4096),
		ca: must(devpki.SelfSigned(devpki.CA("ca"))), front: sim.NewReader("front"), back: sim.NewReader("back"),
	}
	g.ocsp = &devpki.Responder{CA: g.ca}
	responder := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var handler http.Handler
		g.locked(func() { handler = g.ocsp })
		handler.ServeHTTP(w, r)
	}))
	t.Cleanup(responder.Close)
	g.ocspURL = responder.URL
	g.signer = signerOf(must(g.ca.Issue(devpki.Signer("signer", g.ocspURL))))
	must(0, os.WriteFile(filepath.Join(g.dir, "ca.pem"), g.ca.CertPEM(), 0o600))
	g.card = sim.Record(specialEGK{must(sim.NewEGK()), g})
	g.front.Insert(g.card)

	g.conn = must(link.DialAny(t.Context(), link.Options{
		Brokers: must(link.ParseBrokers([]string{brokerURL}, false)), ClientID: rand.Text(), Filter: "apdugate/" + string(g.device) + "/#",
		Receive: func(m link.Message) {
			if strings.Contains(m.Topic, "/event/") || strings.HasSuffix(m.Topic, "/status") {
				must(g.Write(m.Payload))
			}
			g.inbox <- m
		},
	}))
	t.Cleanup(g.conn.Close)
	g.run(edits...)
	return g
}

func (g *gateway) run(edits ...string) {
	cfg, options := g.configure(edits...), agent.Options{
		Drivers: append([]drivers.Driver{g.front, g.back}, g.more...), Version: "1.2.3", Logger: slog.New(slog.NewTextHandler(g, &slog.HandlerOptions{Level: slog.LevelDebug})),
		Reload: func() error { return nil }, Lights: leds.LEDs{Ready: &g.pins[0], Busy: &g.pins[1], Fault: &g.pins[2]},
	}
	g.agent, g.socket = must(agent.New(cfg, options)), cfg.ControlSocket
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { g.agent.Run(ctx) })
	g.stop = func() {
		cancel()
		running.Wait()
	}
	g.t.Cleanup(g.stop)
	for earlier := g.bootID; g.bootID == earlier; { // the last run's event may come once more
		g.bootID = g.event(api.BootupComplete).BootID
	}
	g.card.Take()
}

func (g *gateway) configure(edits ...string) *config.Config {
	path := filepath.Join(g.dir, "config.toml")
	source := strings.NewReplacer(append(edits, "DEVICE", string(g.device), "BROKER", brokerURL)...).Replace(configuration)
	must(0, os.WriteFile(path, []byte(source), 0o600))
	return must(config.Load(path))
}

func signerOf(id *devpki.Identity) *sign.Signer { return must(sign.New(id.Chain(), id.Key)) }

// next returns the oldest unread message on a topic.
func (g *gateway) next(topic string) []byte {
	g.t.Helper()
	for {
		if i := slices.IndexFunc(g.unread, func(m link.Message) bool { return m.Topic == topic }); i >= 0 {
			payload := g.unread[i].Payload
			g.unread = slices.Delete(g.unread, i, i+1)
			return payload
		}
		select {
		case m := <-g.inbox:
			g.unread = append(g.unread, m)
		case <-time.After(30 * time.Second):
			g.t.Fatalf("nothing came on %s", topic)
		}
	}
}

func decode[T any](payload []byte) (message T) {
	must(0, json.Unmarshal(payload, &message))
	return message
}

func (g *gateway) event(topic api.EventTopic) api.Event {
	g.t.Helper()
	return decode[api.Event](g.next(g.device.Event(topic)))
}

func (g *gateway) awaitStatus(such func(api.Status) bool) api.Status {
	g.t.Helper()
	for {
		if status := decode[api.Status](g.next(g.device.Status())); such(status) {
			return status
		}
	}
}

func (g *gateway) publish(client string, payload []byte) {
	must(0, g.conn.Publish(g.t.Context(), link.Message{Topic: g.device.Request(client), Payload: payload}))
}

func (g *gateway) reply(client string, want scenario.Code) api.Reply {
	g.t.Helper()
	reply := decode[api.Reply](g.next(g.device.Reply(client)))
	verdict := map[scenario.Code]api.Verdict{0: api.OK, 4284: api.Warning}[want]
	if verdict == "" {
		verdict = api.Error
	}
	if reply.Code != want || reply.Status != verdict || (want != 0) != (reply.Message != "") {
		g.t.Fatalf("got %s %d %q, want %s %d", reply.Status, reply.Code, reply.Message, verdict, want)
	}
	return reply
}

func (g *gateway) call(client string, request api.Request, want scenario.Code) api.Reply {
	g.t.Helper()
	request.ID = rand.Text()
	g.publish(client, must(json.Marshal(request)))
	reply := g.reply(client, want)
	if reply.ID != request.ID {
		g.t.Fatalf("the reply has the id %q", reply.ID)
	}
	return reply
}

// content returns a scenario that keeps its session for as long as a test could need.
func content(id string, counter int, elements ...scenario.Element) scenario.Scenario {
	return scenario.Scenario{SessionID: []byte(id), Counter: counter, TimeSpan: scenario.MaxTimeSpan, Elements: elements}
}

func carrying(cms []byte) api.Request {
	return api.Request{Op: api.SecureSendAPDU, SignedScenario: base64.StdEncoding.EncodeToString(cms)}
}

func signed(signer *sign.Signer, s scenario.Scenario) api.Request {
	return carrying(must(signer.CMS(must(s.MarshalBinary()))))
}

func (g *gateway) jwt(s scenario.Scenario) api.Request {
	return api.Request{Op: api.SecureSendAPDU, SignedScenario: must(g.signer.JWT(s))}
}

// open starts a session for "practice" and clears the card's log.
func (g *gateway) open() (id string) {
	g.t.Helper()
	id = g.call("practice", signed(g.signer, content("", 0)), 0).SessionID
	g.wantCardLog(nil)
	return id
}

// wantCardLog compares all that reached the card since the last look. Nil is a reset.
func (g *gateway) wantCardLog(want ...[]byte) {
	g.t.Helper()
	if got := g.card.Take(); !slices.EqualFunc(got, want, bytes.Equal) {
		g.t.Fatalf("the card saw %X, want %X (an empty entry is a reset)", got, want)
	}
}

func statusWords(reply api.Reply) (words []apdu.Status) {
	for _, response := range must(reply.Results()) {
		words = append(words, response.Status())
	}
	return words
}
