package broker

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/agent/internal/embedded"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/news"
	"apdugate/agent/internal/news/newstest"
	"apdugate/agent/internal/settings"
)

const device api.Device = "gw"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type plainStatus news.Flag

func (s plainStatus) Stale() <-chan struct{} { return s }
func (plainStatus) Online() link.Message     { return statusSaying("online") }
func (plainStatus) Offline() link.Message    { return statusSaying("offline") }

func statusSaying(text string) link.Message {
	return link.Message{Topic: device.Status(), Payload: []byte(text), Retained: true}
}

func TestOnlineMeansSubscribedAndAStopSaysOffline(t *testing.T) {
	url, stopBroker, err := embedded.Start(t.TempDir())
	brokers := must(link.ParseBrokers([]string{must(url, err)}, false))
	defer stopBroker()
	heard := make(chan string, 8)
	hear := func(m link.Message) { heard <- string(m.Payload) }
	want := func(text string) {
		t.Helper()
		select {
		case got := <-heard:
			if got != text {
				t.Fatalf("got %q, want %q", got, text)
			}
		case <-time.After(time.Minute):
			t.Fatalf("%q did not come", text)
		}
	}
	client := must(link.DialAny(t.Context(), link.Options{Brokers: brokers, ClientID: "client", Filter: device.Status(), Receive: hear}))
	defer client.Close()

	var told newstest.Recorder
	log := slog.New(slog.DiscardHandler)
	stale := news.NewFlag()
	loop := New(Parts{
		Device: device, Outbox: NewOutbox(&told, log), State: NewState(&told), Status: plainStatus(stale), Receive: hear, Log: log,
		Settings: settings.NewStore(&settings.Settings{Config: config.Defaults(), Link: link.Options{Brokers: brokers}}),
	})
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	running.Go(func() { loop.Run(ctx) })
	want("online")
	must(0, client.Publish(ctx, link.Message{Topic: device.Request("c"), Payload: []byte("request")}))
	want("request")
	stale.Raise()
	want("online")
	stop()
	want("offline")
}

func TestStateTellsOfChangesAndCountsShortConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var told newstest.Recorder
		state := NewState(&told)
		for range 3 {
			state.set("mqtt://a", nil)
			time.Sleep(time.Second)
			state.set("", errors.New("lost"))
		}
		if view := state.View(); view.Connected || view.ShortLived != 3 || view.Error != "lost" {
			t.Errorf("got %+v", view)
		}
		state.set("", errors.New("refused"))
		time.Sleep(time.Minute)
		if view := state.View(); view.ShortLived != 0 || view.Error != "refused" || view.For != time.Minute {
			t.Errorf("got %+v", view)
		}
		if changes := newstest.All[news.Link](&told); len(changes) != 6 {
			t.Errorf("got %v", changes)
		}
	})
}
