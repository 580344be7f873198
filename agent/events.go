package agent

import (
	"encoding/hex"
	"sync"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/control"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/reach"
	"apdugate/agent/internal/session"
	"apdugate/agent/internal/spool"
)

// eventSequence numbers events in the order in which they are queued.
type eventSequence struct {
	sync.Mutex
	last uint64
}

func (a *Agent) emit(topic api.EventTopic, parameters api.Parameters) {
	a.events.Lock()
	defer a.events.Unlock()
	a.events.last++
	event := api.Event{
		Topic: topic, Type: "Op", Severity: "Info", Time: time.Now().UTC().Truncate(time.Millisecond),
		BootID: a.bootID, Seq: a.events.last, Parameters: parameters,
	}
	a.spool.Add(encode(event))
	a.meters.event(topic)
	a.audience.tell(func() control.Notice {
		return control.Notice{Kind: control.EventNotice, Reader: parameters.Reader, Text: event.Summary()}
	})
}

func (a *Agent) openSpool(folder string) *spool.Spool {
	return spool.Open(spool.Config{
		Folder: folder,
		Send:   a.publishEvent,
		Dropped: func(count int) {
			a.log.Warn("events were lost while the broker was away", "count", count)
			a.meters.dropped(count)
			a.emit(api.EventsDropped, api.Parameters{Count: count})
		},
		Failed: func(err error) {
			a.log.Warn("events that wait for the broker would not outlast a restart", "error", err)
		},
	})
}

func (a *Agent) onCardEvent(event session.Event) {
	a.refreshStatus()
	var topic api.EventTopic
	parameters := api.Parameters{CardHandle: event.Card.Handle, CardType: string(event.Card.Type)}
	switch event.Kind {
	case session.Changed, session.LocalTimedOut:
		return
	case session.Inserted:
		topic, parameters.Reader = api.CardInserted, event.Card.Reader
	case session.Removed:
		topic, parameters.Reader = api.CardRemoved, event.Card.Reader
	case session.ScenarioTimedOut, session.LateCallerTold:
		topic, parameters.Value = api.ScenarioTimeout, new(event.Kind == session.ScenarioTimedOut)
	case session.StartTimedOut:
		topic, parameters.SessionID, parameters.Timer = api.SessionTimeout, event.SessionID, "Konnektor"
	case session.SessionTimedOut:
		topic, parameters.SessionID, parameters.Timer = api.SessionTimeout, event.SessionID, "PoPP"
	}
	a.emit(topic, parameters)
	if event.Kind != session.LateCallerTold { // the call's own line says 4287
		a.log.Info("event", "topic", topic, "reader", event.Card.Reader, "type", event.Card.Type)
	}
	if event.Err != nil {
		a.log.Warn("the card cannot be used for now", "reader", event.Card.Reader, "error", event.Err)
	}
}

func (a *Agent) refreshStatus() {
	for _, stale := range []chan struct{}{a.statusStale, a.lightsStale} {
		select {
		case stale <- struct{}{}:
		default:
		}
	}
}

func (a *Agent) status() api.Status {
	status := api.Status{
		Online: true, Readers: []api.Reader{},
		Warnings: a.warnings(reach.Gap.Cause), Certificates: a.settings.Load().certificates,
	}
	for _, reader := range a.readers() {
		status.Readers = append(status.Readers, api.Reader{Name: reader.Name, Card: reader.Card, Fault: reader.Fault})
	}
	return status
}

func (a *Agent) readers() []control.Reader {
	readers, cards := []control.Reader{}, a.engine.Cards()
	for _, name := range a.hardware.readerNames() {
		reader := control.Reader{Name: name, Fault: a.hardware.faultOf(name)}
		for _, view := range cards {
			if view.Reader == name {
				view.ATR = nil // some hold a serial number
				reader.Card, reader.Lock = new(describeCard(view)), describeLock(view)
			}
		}
		readers = append(readers, reader)
	}
	return readers
}

func (a *Agent) statusMessage(status api.Status) link.Message {
	status.Version, status.BootID = a.options.Version, a.bootID
	return link.Message{Topic: a.device.Status(), Payload: encode(status), Retained: true}
}

func describeCard(view session.CardView) api.Card {
	return api.Card{
		Handle: view.Handle, Type: string(view.Type), Reader: view.Reader,
		ATR: hex.EncodeToString(view.ATR), Locked: view.Locked, Fault: view.Fault,
	}
}
