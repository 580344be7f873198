package request

import (
	"log/slog"
	"strings"
	"sync/atomic"

	"apdugate/agent/api"
	"apdugate/agent/internal/access"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/news"
	"apdugate/agent/internal/repeats"
	"apdugate/agent/internal/sealing"
	"apdugate/agent/internal/session"
	"apdugate/agent/internal/stall"
	"apdugate/agent/internal/verified"
	"apdugate/scenario/trust"
)

// Engine runs calls on cards.
type Engine interface {
	Submit(*session.Call)
	Cards() []session.CardView
	Abandon(sessionID string, done func())
}

// Sealing opens sealed requests.
type Sealing interface {
	Open(client string, message []byte) (payload []byte, request *sealing.Request, err error)
}

// Parts is what a [Path] works with.
type Parts struct {
	Device api.Device
	BootID string

	Settings interface{ Access() access.Rules }
	Signers  *trust.Verifier
	Sealing  Sealing
	Engine   Engine
	Readers  interface{ FaultOf(reader string) string }
	Outbox   interface{ Add(link.Message) }
	News     news.Teller
	Log      *slog.Logger
}

// Path serves a gateway's requests.
type Path struct {
	parts      Parts
	repeats    repeats.Memory
	backlog    backlog
	unsealing  lanes
	stalls     stall.Detector
	lastSigner atomic.Pointer[verified.Claims]
}

// New returns a path that remembers no request.
func New(parts Parts) *Path {
	return &Path{parts: parts, unsealing: lanes{byName: map[string]*lane{}}}
}

// Close is for when no reply can leave any more.
func (p *Path) Close() { p.unsealing.close() }

// Stalled returns an error if [Path.Receive] hangs.
func (p *Path) Stalled() error { return p.stalls.Check("the handling of requests") }

// LastSigner returns the certificates that came with the latest scenario, good or bad, in DER and the signer's first.
func (p *Path) LastSigner() [][]byte {
	claims := p.lastSigner.Load()
	if claims == nil {
		return nil
	}
	chain := [][]byte{claims.Signer.Raw}
	for _, cert := range claims.Intermediates {
		chain = append(chain, cert.Raw)
	}
	return chain
}

func (p *Path) senderOf(m link.Message) (client string, isRequest bool) {
	client = m.Topic[strings.LastIndexByte(m.Topic, '/')+1:]
	if m.Topic != p.parts.Device.Request(client) || len(client) > maxFieldSize {
		return "", false // a broker that sends what we did not ask for
	}
	if m.Retained {
		p.parts.Log.Warn("ignored a retained request; clear it with an empty retained message", "client", client)
		return "", false
	}
	return client, true
}
