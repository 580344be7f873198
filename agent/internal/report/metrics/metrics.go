// Package metrics counts for Prometheus. No label comes from outside, so their number is bounded.
package metrics

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/VictoriaMetrics/metrics"
	"golang.org/x/net/netutil"

	"apdugate/agent/control"
	"apdugate/agent/internal/news"
)

const (
	maxScrapers   = 4
	scrapeTimeout = 10 * time.Second
)

// Status gives the gauges their values.
type Status interface{ Local() control.Status }

// Metrics is a [news.Listener] and an [http.Handler].
type Metrics struct {
	status   Status
	log      *slog.Logger
	counters *metrics.Set
	duration *metrics.PrometheusHistogram
}

// New returns one that has counted nothing.
func New(status Status, log *slog.Logger) *Metrics {
	counters := metrics.NewSet()
	duration := counters.NewPrometheusHistogram("apdugate_call_duration_seconds")
	return &Metrics{status: status, log: log, counters: counters, duration: duration}
}

// Hear implements [news.Listener].
func (m *Metrics) Hear(item news.Item) {
	switch item := item.(type) {
	case news.Answered:
		name := fmt.Sprintf(`apdugate_calls_total{op=%q,code="%d"}`, item.Op, int(item.Code))
		m.counters.GetOrCreateCounter(name).Inc()
		m.duration.Update(item.Took.Seconds())
	case news.Event:
		name := fmt.Sprintf("apdugate_events_total{topic=%q}", item.Topic)
		m.counters.GetOrCreateCounter(name).Inc()
	case news.Dropped:
		m.counters.GetOrCreateCounter("apdugate_dropped_messages_total").Add(item.Count)
	}
}

// Start serves until ctx ends. The gateway goes on without metrics if it must.
func (m *Metrics) Start(ctx context.Context, address string, workers *sync.WaitGroup) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		m.log.Warn("there are no metrics", "error", err)
		return
	}
	m.log.Info("serving metrics", "address", listener.Addr().String())
	server := &http.Server{Handler: m, ReadTimeout: scrapeTimeout, WriteTimeout: scrapeTimeout, MaxHeaderBytes: 8 << 10}
	context.AfterFunc(ctx, func() { server.Close() })
	workers.Go(func() {
		err := server.Serve(netutil.LimitListener(listener, maxScrapers))
		if !errors.Is(err, http.ErrServerClosed) {
			m.log.Warn("there are no metrics", "error", err)
		}
	})
}

func (m *Metrics) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path != "/metrics" {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Content-Type", "text/plain; version=0.0.4")
	writeGauges(w, m.status.Local())
	m.counters.WritePrometheus(w)
	metrics.WriteProcMetrics(w)
}

func writeGauges(w io.Writer, status control.Status) {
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
		name := fmt.Sprintf("apdugate_certificate_expiry_timestamp_seconds{use=%q}", cert.Use)
		metrics.WriteGaugeFloat64(w, name, float64(cert.NotAfter.Unix()))
	}
}
