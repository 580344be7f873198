package agent

import (
	"context"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/config"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/stall"
	"apdugate/scenario/devpki"
)

// stuckLog is a journal that has stopped reading.
type stuckLog chan struct{}

func (s stuckLog) Write(line []byte) (int, error) {
	<-s
	return len(line), nil
}

func agentWithoutABroker(t *testing.T, log stuckLog) *Agent {
	cfg := config.Defaults()
	cfg.Device = "gw"
	cfg.StateDir = t.TempDir()
	cfg.MQTT.Brokers = []string{"mqtt://127.0.0.1:1"}
	cfg.Trust.Anchors = []string{filepath.Join(cfg.StateDir, "ca.pem")}
	ca, _ := devpki.SelfSigned(devpki.CA("ca"))
	if err := os.WriteFile(cfg.Trust.Anchors[0], ca.CertPEM(), 0o600); err != nil {
		t.Fatal(err)
	}
	a, err := New(cfg, Options{Logger: slog.New(slog.NewTextHandler(log, nil))})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(a.parts.signers.Close)
	t.Cleanup(a.warnings.Flush)
	a.parts.settings.Current().Link.Brokers = []*url.URL{{Scheme: "mqtt", Host: "127.0.0.1:no port"}}
	return a
}

func TestStalledNamesTheLoopThatHangs(t *testing.T) {
	for says, loop := range map[string]func(context.Context, *parts){
		"the handling of requests": func(_ context.Context, p *parts) {
			p.requests.Receive(link.Message{Topic: p.device.Request("c"), Retained: true})
		},
		"the link to the broker": func(ctx context.Context, p *parts) { p.broker.Run(ctx) },
	} {
		synctest.Test(t, func(t *testing.T) {
			log := make(stuckLog)
			a := agentWithoutABroker(t, log)
			ctx, stop := context.WithCancel(t.Context())
			go loop(ctx, &a.parts)
			time.Sleep(stall.Margin / 2)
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
