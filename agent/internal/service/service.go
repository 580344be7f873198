// Package service is what technicians and the gateway's own programs do through the control socket: look at the
// agent, test a card, send unsigned commands in maintenance, and borrow a reader for a test tool.
//
// Each connection is served by one goroutine and holds one thing at a time, which it gives back when it ends.
// The session engine gives it the same locks as any client.
package service

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"

	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/agent/internal/local"
	"apdugate/agent/internal/news"
	"apdugate/agent/internal/session"
	"apdugate/drivers"
	"apdugate/scenario"
)

// Engine runs calls on cards, and keeps others from them.
type Engine interface {
	Submit(*session.Call)
	Cards() []session.CardView
	HasCard(reader string) bool
	Hold() (release func(), err error)
	Lend(reader string, loan *session.Loan) (giveBack func(), err error)
	LoanOf(reader string) *session.Loan
}

// Readers are those that the drivers have reported.
type Readers interface {
	Names() []string
	FaultOf(reader string) string
	FieldOf(reader string) (field drivers.Field, attached bool)
}

// Settings are those in force.
type Settings interface {
	Config() *config.Config
	InForce() context.Context
}

// Watchers takes over a connection that wants to watch.
type Watchers interface {
	Serve(ctx context.Context, send func(*control.Notice) bool)
}

// Lights can show which gateway this is.
type Lights interface {
	Identify(ctx context.Context, blink bool) error
}

// Parts is what a [Service] works with.
type Parts struct {
	Version string

	Settings Settings
	Engine   Engine
	Readers  Readers
	Status   interface{ Local() control.Status }
	Requests interface{ LastSigner() [][]byte }
	Watchers Watchers
	// Lights may be nil.
	Lights Lights
	Reload func() error
	News   news.Teller
	Log    *slog.Logger
}

// Service serves the control socket.
type Service struct {
	parts       Parts
	connections atomic.Uint64
}

// New returns a service that does not listen yet.
func New(parts Parts) *Service { return &Service{parts: parts} }

// Start serves until ctx ends. The gateway goes on without the socket if it must: cards matter more than technicians.
func (s *Service) Start(ctx context.Context, workers *sync.WaitGroup) {
	listener, err := local.Listen(ctx, s.parts.Settings.Config().ControlSocket)
	if err != nil {
		s.parts.Log.Warn("there is no control socket, so the other apdugate commands cannot reach this agent",
			"error", err)
		return
	}
	workers.Go(func() { local.Serve(ctx, listener, s.serveCaller) })
}

func malformed(format string, args ...any) error {
	return scenario.Errorf(scenario.CodeMalformed, format, args...)
}
