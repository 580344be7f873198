// Package sandbox runs a whole installation in one process, on loopback: an
// embedded broker, a throw-away PKI with an OCSP responder, the real agent and a
// simulated reader. It is for demonstrations and for testing producers.
package sandbox

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"apdugate/agent"
	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/config"
	"apdugate/agent/internal/embedded"
	"apdugate/agent/internal/link"
	"apdugate/drivers"
	"apdugate/drivers/sim"
	"apdugate/scenario/devpki"
	"apdugate/scenario/sign"
)

// The sandbox's gateway, and the two clients that it admits.
const (
	Device      api.Device = "demo"
	Client      string     = "practice"
	OtherClient string     = "pharmacy"
)

const startTimeout = 20 * time.Second

const configuration = `device = %q
state_dir = "."
control_socket = "control.sock"

[mqtt]
brokers = [%q]
%s
[trust]
anchors = ["signer-ca.pem"]

[cards]
types = ["any"]

[[access]]
client = %q
mandant = "m1"
workplaces = ["w1"]

[[access]]
client = %q
mandant = "m2"
workplaces = ["w2"]
`

// Options tunes a sandbox.
type Options struct {
	// Card is in the reader at the start. The default is a simulated eGK.
	Card sim.Card
	// Settings is TOML to add to the gateway's configuration, such as a [maintenance] table.
	Settings string
	// Logger gets the agent's log.
	Logger *slog.Logger
	// OnEvent hears the gateway's events as they come from the broker. It must not block.
	OnEvent func(api.Event)
	// Sealed has the gateway take sealed requests beside plain ones, and [Sandbox.Dial] seal.
	// Dir then also holds ca.pem, and NAME.pem and NAME.key for the gateway and both clients.
	Sealed bool
}

// Sandbox is a running installation.
type Sandbox struct {
	// Broker is the broker's URL.
	Broker string
	// Dir holds config.toml, signer-ca.pem, signer.pem and signer.key until Close.
	Dir    string
	Signer *sign.Signer
	Reader *sim.Reader

	ca       *devpki.Identity // nil unless it seals
	cleanUps []func()
}

// Start returns once the gateway is online.
func Start(ctx context.Context, options Options) (_ *Sandbox, err error) {
	s := &Sandbox{Reader: sim.NewReader("Simulated reader")}
	defer func() {
		if err != nil {
			s.Close()
		}
	}()
	if s.Dir, err = os.MkdirTemp("", "apdugate-demo-"); err != nil {
		return nil, err
	}
	s.onClose(func() { os.RemoveAll(s.Dir) })
	if err := s.startPKI(); err != nil {
		return nil, err
	}
	if options.Sealed {
		if err := s.startSealingPKI(); err != nil {
			return nil, err
		}
	}
	var stopBroker func()
	if s.Broker, stopBroker, err = embedded.Start(filepath.Join(s.Dir, "broker")); err != nil {
		return nil, err
	}
	s.onClose(stopBroker)
	if options.Card == nil {
		if options.Card, err = sim.NewEGK(); err != nil {
			return nil, err
		}
	}
	s.Reader.Insert(options.Card)
	if err := s.startGateway(ctx, options); err != nil {
		return nil, err
	}
	return s, nil
}

// Dial connects a client, which is closed with the sandbox.
func (s *Sandbox) Dial(ctx context.Context, name string) (*client.Client, error) {
	options, err := s.ClientOptions(name)
	if err != nil {
		return nil, err
	}
	c, err := client.Dial(ctx, options)
	if err == nil {
		s.onClose(c.Close)
	}
	return c, err
}

// Close stops everything and removes the files.
func (s *Sandbox) Close() {
	for _, cleanUp := range slices.Backward(s.cleanUps) {
		cleanUp()
	}
	s.cleanUps = nil
}

func (s *Sandbox) onClose(cleanUp func()) { s.cleanUps = append(s.cleanUps, cleanUp) }

func (s *Sandbox) startPKI() error {
	ca, err := devpki.SelfSigned(devpki.CA("sandbox signer CA"))
	if err != nil {
		return err
	}
	responder := httptest.NewServer(&devpki.Responder{CA: ca})
	s.onClose(responder.Close)
	signer, err := ca.Issue(devpki.Signer("sandbox signer", responder.URL))
	if err != nil {
		return err
	}
	s.Signer, err = sign.New(signer.Chain(), signer.Key)
	saveErr := signer.Save(filepath.Join(s.Dir, "signer"))
	saveCAErr := os.WriteFile(filepath.Join(s.Dir, "signer-ca.pem"), ca.CertPEM(), 0o600)
	return errors.Join(err, saveErr, saveCAErr)
}

func (s *Sandbox) startGateway(ctx context.Context, options Options) error {
	path := filepath.Join(s.Dir, "config.toml")
	var identity string
	if options.Sealed {
		identity = identityKeys
		options.Settings += sealingTable
	}
	settings := fmt.Appendf(nil, configuration, Device, s.Broker, identity, Client, OtherClient)
	settings = append(settings, options.Settings...)
	if err := os.WriteFile(path, settings, 0o600); err != nil {
		return err
	}
	cfg, err := config.Load(path)
	if err != nil {
		return err
	}
	var gateway *agent.Agent
	reload := func() error {
		cfg, err := config.Load(path)
		if err != nil {
			return err
		}
		return gateway.Reload(cfg)
	}
	gateway, err = agent.New(cfg, agent.Options{
		Drivers:    []drivers.Driver{s.Reader},
		Logger:     options.Logger,
		Version:    "sandbox",
		Reload:     reload,
		ConfigFile: path,
	})
	if err != nil {
		return err
	}
	booted, err := s.listen(ctx, options.OnEvent)
	if err != nil {
		return err
	}
	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	var worker sync.WaitGroup
	worker.Go(func() { gateway.Run(running) })
	s.onClose(func() {
		stop()
		worker.Wait()
	})
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	select {
	case <-booted:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("the gateway did not come online: %w", ctx.Err())
	}
}

// listen follows the gateway's events. The channel is closed when it has booted.
func (s *Sandbox) listen(ctx context.Context, onEvent func(api.Event)) (<-chan struct{}, error) {
	brokers, err := link.ParseBrokers([]string{s.Broker}, false)
	if err != nil {
		return nil, err
	}
	booted := make(chan struct{})
	markBooted := sync.OnceFunc(func() { close(booted) })
	receive := func(m link.Message) {
		var event api.Event
		if json.Unmarshal(m.Payload, &event) == nil && onEvent != nil {
			onEvent(event)
		}
		if event.Topic == api.BootupComplete {
			markBooted()
		}
	}
	options := link.Options{Brokers: brokers, ClientID: "sandbox", Filter: Device.Event("#"), Receive: receive}
	conn, err := link.DialAny(ctx, options)
	if err == nil {
		s.onClose(conn.Close)
	}
	return booted, err
}
