package agent

import (
	"context"
	"crypto/x509"
	"fmt"
	"log/slog"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/config"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/session"
	"apdugate/scenario/devpki"
	"apdugate/scenario/trust"
)

// stuckLog is a journal that has stopped reading.
type stuckLog chan struct{}

func (s stuckLog) Write(line []byte) (int, error) {
	<-s
	return len(line), nil
}

func TestStalledNamesTheLoopThatHangs(t *testing.T) {
	for says, loop := range map[string]func(context.Context, *Agent){
		"the handling of requests": func(_ context.Context, a *Agent) {
			a.receive(link.Message{Topic: a.device.Request("c"), Retained: true})
		},
		"the link to the broker": func(ctx context.Context, a *Agent) { a.maintainLink(ctx) },
	} {
		synctest.Test(t, func(t *testing.T) {
			log := make(stuckLog)
			a := &Agent{log: slog.New(slog.NewTextHandler(log, nil)), engine: session.New(session.Config{}), outbox: link.NewPublisher(nil)}
			ca, _ := devpki.SelfSigned(devpki.CA("ca"))
			verifier, err := trust.New(trust.Config{Anchors: []*x509.Certificate{ca.Cert}})
			if err != nil {
				t.Fatal(err)
			}
			defer verifier.Close()
			a.verifier = verifier
			a.spool = a.openSpool(t.TempDir())
			a.settings.Store(&settings{config: config.Defaults(), link: link.Options{Brokers: []*url.URL{{Scheme: "mqtt", Host: "127.0.0.1:no port"}}}})
			ctx, stop := context.WithCancel(t.Context())
			go loop(ctx, a)
			time.Sleep(loopSlack / 2)
			early := a.Stalled()
			time.Sleep(time.Hour)
			late := a.Stalled()
			stop()
			close(log)
			if synctest.Wait(); early != nil || !strings.Contains(fmt.Sprint(late), says) || a.Stalled() != nil {
				t.Errorf("got %v, then %v, then %v", early, late, a.Stalled())
			}
		})
	}
}
