package agent

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/VictoriaMetrics/metrics"
	"golang.org/x/net/netutil"

	"apdugate/agent/api"
	"apdugate/scenario"
)

const maxScrapers = 4

// meters counts for Prometheus. No label comes from outside, so their number is bounded. Nil counts nothing.
type meters struct {
	set      *metrics.Set
	duration *metrics.PrometheusHistogram
}

func newMeters() *meters {
	set := metrics.NewSet()
	return &meters{set, set.NewPrometheusHistogram("apdugate_call_duration_seconds")}
}

func (m *meters) call(op api.Op, code scenario.Code, took time.Duration) {
	if m != nil {
		m.set.GetOrCreateCounter(fmt.Sprintf(`apdugate_calls_total{op=%q,code="%d"}`, op, int(code))).Inc()
		m.duration.Update(took.Seconds())
	}
}

func (m *meters) event(topic api.EventTopic) {
	if m != nil {
		m.set.GetOrCreateCounter(fmt.Sprintf("apdugate_events_total{topic=%q}", topic)).Inc()
	}
}

func (m *meters) dropped(count int) {
	if m != nil {
		m.set.GetOrCreateCounter("apdugate_dropped_messages_total").Add(count)
	}
}

// serveMetrics goes on without them if it must.
func (a *Agent) serveMetrics(ctx context.Context, address string, workers *sync.WaitGroup) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		a.log.Warn("there are no metrics", "error", err)
		return
	}
	a.log.Info("serving metrics", "address", listener.Addr().String())
	server := &http.Server{Handler: http.HandlerFunc(a.writeMetrics), ReadTimeout: 10 * time.Second, WriteTimeout: 10 * time.Second, MaxHeaderBytes: 8 << 10}
	context.AfterFunc(ctx, func() { server.Close() })
	workers.Go(func() {
		if err := server.Serve(netutil.LimitListener(listener, maxScrapers)); !errors.Is(err, http.ErrServerClosed) {
			a.log.Warn("there are no metrics", "error", err)
		}
	})
}

func (a *Agent) writeMetrics(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path != "/metrics" {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Content-Type", "text/plain; version=0.0.4")
	status := a.localStatus()
	var connected, cards, locked, faulty uint64
	if status.Broker.Connected {
		connected = 1
	}
	for _, reader := range status.Readers {
		if reader.Card != nil {
			cards++
		}
		if reader.Lock != nil {
			locked++
		}
		if reader.Fault != "" {
			faulty++
		}
	}
	metrics.WriteGaugeUint64(w, "apdugate_build_info{version="+strconv.Quote(status.Version)+"}", 1)
	metrics.WriteGaugeUint64(w, "apdugate_broker_connected", connected)
	metrics.WriteGaugeUint64(w, "apdugate_waiting_events", uint64(status.Broker.WaitingEvents))
	metrics.WriteGaugeUint64(w, "apdugate_readers", uint64(len(status.Readers)))
	metrics.WriteGaugeUint64(w, "apdugate_faulty_readers", faulty)
	metrics.WriteGaugeUint64(w, "apdugate_cards", cards)
	metrics.WriteGaugeUint64(w, "apdugate_locked_cards", locked)
	for _, cert := range status.Certificates {
		metrics.WriteGaugeFloat64(w, fmt.Sprintf("apdugate_certificate_expiry_timestamp_seconds{use=%q}", cert.Use), float64(cert.NotAfter.Unix()))
	}
	a.meters.set.WritePrometheus(w)
	metrics.WriteProcMetrics(w)
}
