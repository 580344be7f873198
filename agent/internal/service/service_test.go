package service_test

import (
	"context"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/agent/internal/news"
	"apdugate/agent/internal/news/newstest"
	"apdugate/agent/internal/readers"
	"apdugate/agent/internal/service"
	"apdugate/agent/internal/session"
	"apdugate/agent/internal/settings"
	"apdugate/drivers"
	"apdugate/drivers/sim"
	"apdugate/scenario"
)

var command = []byte{0x80, 0xEE, 0x00, 0x00}

// rig is the service on a real engine, with no broker: a card in "front", and nothing in "back".
type rig struct {
	t      *testing.T
	socket string
	store  *settings.Store
	engine *session.Engine
	card   *sim.Recorder
	news   newstest.Recorder
	// stop returns once every connection has been wound up.
	stop func()
}

func start(t *testing.T, maintenance bool) *rig {
	r := &rig{t: t, socket: filepath.Join(t.TempDir(), "sock")}
	r.store = settings.NewStore(r.settings(maintenance))
	r.engine = session.New(session.Config{CardTimeout: time.Minute, Notify: func(session.Event) {}})
	r.card = sim.Record(sim.Func(func(context.Context, []byte) []byte { return []byte{0x90, 0x00} }))
	front := sim.NewReader("front")
	front.Insert(r.card)
	log := slog.New(slog.DiscardHandler)
	hardware := readers.New(r.engine, &r.news, log)

	ctx, cancel := context.WithCancel(t.Context())
	var workers sync.WaitGroup
	hardware.Start(ctx, []drivers.Driver{front, sim.NewReader("back")}, &workers)
	service.New(service.Parts{Settings: r.store, Engine: r.engine, Readers: hardware, News: &r.news, Log: log}).Start(ctx, &workers)
	r.stop = func() {
		cancel()
		workers.Wait()
	}
	t.Cleanup(func() {
		r.stop()
		r.engine.Close(ctx)
	})
	for len(r.engine.Cards()) == 0 { // a busy machine may outlast the first look
		time.Sleep(time.Millisecond)
	}
	r.card.Take()
	return r
}

func (r *rig) settings(maintenance bool) *settings.Settings {
	cfg := config.Defaults()
	cfg.ControlSocket = r.socket
	cfg.Maintenance.Enabled = maintenance
	return &settings.Settings{Config: cfg}
}

func (r *rig) dial() *control.Conn {
	conn, err := control.Dial(r.t.Context(), r.socket)
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(conn.Close)
	return conn
}

func (r *rig) want(conn *control.Conn, request control.Request, code scenario.Code) {
	r.t.Helper()
	if _, err := conn.Do(r.t.Context(), request); scenario.CodeOf(err) != code {
		r.t.Fatalf("%s: got %v, want %d", request.Op, err, code)
	}
}

func (r *rig) wantTold(want ...api.EventTopic) {
	r.t.Helper()
	r.stop()
	var got []api.EventTopic
	for _, item := range newstest.All[news.Maintenance](&r.news) {
		got = append(got, item.Topic)
	}
	if !slices.Equal(got, want) {
		r.t.Errorf("the fleet was told %q", got)
	}
}

func TestWithoutMaintenanceNoCallersCommandReachesTheCard(t *testing.T) {
	r := start(t, false)
	conn := r.dial()
	for _, op := range []control.Op{control.OpenCard, control.Lend, control.Unlock} {
		r.want(conn, control.Request{Op: op}, control.CodeMaintenanceOff)
	}
	r.want(conn, control.Request{Op: control.RunSelfTest, Command: command}, 0)
	r.want(conn, control.Request{Op: control.Transmit, Command: command}, scenario.CodeUnknownSession)
	r.want(conn, control.Request{Op: control.Lab, Command: command}, scenario.CodeUnknownSession)
	if got := r.card.TakeCommands(); len(got) != 1 || got[0][1] != 0xA4 {
		t.Errorf("the card saw %X, and not just the self-test's SELECT", got)
	}
	r.wantTold()
}

func TestSwitchingMaintenanceOffTakesTheCardBack(t *testing.T) {
	r := start(t, true)
	conn := r.dial()
	r.want(conn, control.Request{Op: control.OpenCard}, 0)
	r.want(conn, control.Request{Op: control.Transmit, Command: command}, 0)
	r.want(r.dial(), control.Request{Op: control.Hold}, scenario.CodeLocked)
	r.store.Replace(r.settings(false))
	if _, err := conn.Next(t.Context()); scenario.CodeOf(err) != control.CodeMaintenanceOff {
		t.Errorf("got %v", err)
	}
	r.wantTold(api.MaintenanceStarted, api.MaintenanceEnded)
	if got := r.card.TakeCommands(); len(got) != 1 || !slices.Equal(got[0], command) {
		t.Errorf("the card saw %X", got)
	}
}

func TestAnotherTechnicianRecallsALoan(t *testing.T) {
	r := start(t, true)
	tool := r.dial()
	r.want(tool, control.Request{Op: control.Lend, Reader: "nowhere"}, scenario.CodeNoCard)
	r.want(tool, control.Request{Op: control.Lend, Reader: "BAC"}, 0)
	other := r.dial()
	r.want(other, control.Request{Op: control.Lend, Reader: "back"}, scenario.CodeLocked)
	r.want(other, control.Request{Op: control.Unlock, Reader: "back"}, 0)
	if _, err := tool.Next(t.Context()); scenario.CodeOf(err) != scenario.CodeTooLate {
		t.Errorf("got %v", err)
	}
	r.wantTold(api.MaintenanceStarted, api.SessionReleased, api.MaintenanceEnded)
	if r.engine.LoanOf("back") != nil {
		t.Error("the reader is still lent")
	}
}
