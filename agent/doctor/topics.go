package doctor

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/link"
	"apdugate/scenario/certs"
)

const (
	// listenFor is how long gateways have to answer, once the broker has passed the request on.
	listenFor = time.Second
	// cloneAfter is how many connections in a row must have been cut off at once.
	cloneAfter = 3
	maxHeard   = 64

	// A broker drops the status of a gateway that connects before it is listed, and nothing tells the gateway.
	fixForStatus = "restart the gateway, so that it sends its status again; " +
		"if that does not help, give the broker the ACL of \"fleet acl\""
)

// probe sends the gateway a request under its own name. MQTT 3.1.1 drops in silence
// what an ACL forbids, so only messages that come back prove anything. Every gateway
// of that name answers, if only with a refusal, and each answer has its boot id.
type probe struct {
	device api.Device
	id     string
	heard  chan link.Message
}

// echo is what came back.
type echo struct {
	request bool
	// bootIDs is of those who replied, and statusOf is the one in the stored status.
	bootIDs  []string
	statusOf string
}

func newProbe(device api.Device) *probe {
	return &probe{device, "doctor-" + rand.Text(), make(chan link.Message, maxHeard)}
}

func (p *probe) hear(m link.Message) {
	select {
	case p.heard <- m:
	default:
	}
}

func (p *probe) run(ctx context.Context, conn *link.Conn) (got echo) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	self := string(p.device)
	request, _ := json.Marshal(api.Request{ID: p.id, Op: api.GetCards}) // it holds nothing that JSON lacks
	// A failure of these shows as silence.
	_ = conn.Subscribe(ctx, p.device.Reply(self), p.hear)
	_ = conn.Subscribe(ctx, p.device.Status(), p.hear)
	_ = conn.Publish(ctx, link.Message{Topic: p.device.Request(self), Payload: request})
	for enough := time.After(2 * listenFor); ; {
		select {
		case m := <-p.heard:
			var message api.Reply // a request and a status share its id and bootId
			_ = json.Unmarshal(m.Payload, &message)
			switch {
			case m.Topic == p.device.Status():
				got.statusOf = message.BootID
			case message.ID != p.id:
			case m.Topic == p.device.Request(self):
				got.request = true
				enough = time.After(listenFor)
			case !slices.Contains(got.bootIDs, message.BootID):
				got.bootIDs = append(got.bootIDs, message.BootID)
			}
		case <-enough:
			return got
		case <-ctx.Done():
			return got
		}
	}
}

func (e *exam) checkTopics(got echo, broker *url.URL) {
	namesakes := len(got.bootIDs)
	if e.agent != nil && slices.Contains(got.bootIDs, e.agent.BootID) || e.agent == nil && !e.agentDown {
		namesakes--
	}
	agentIsHere := e.agent != nil && e.agent.Device == e.config.Device &&
		e.agent.Broker.Connected && e.agent.Broker.URL == broker.String() && !e.isBeingEvicted()
	e.checkACL(got, agentIsHere, namesakes > 0)
	c := e.check("device name")
	switch {
	case e.isBeingEvicted():
		c.fail("the agent is thrown off the broker again and again, as by a gateway with a copy of this SD card",
			"on one of the two, remove /etc/machine-id and the device's key, enrol it under another name, and reboot")
	case namesakes > 0:
		c.fail(fmt.Sprintf("another gateway answers as %q, so requests reach both", e.config.Device),
			"switch the other one off, or enrol one of them under another name")
	case got.request:
		c.pass(fmt.Sprintf("no other gateway answers as %q", e.config.Device))
	default:
		c.skip("the ACL does not let doctor ask")
	}
}

func (e *exam) isBeingEvicted() bool {
	return e.agent != nil && e.agent.Broker.ShortLived >= cloneAfter
}

func (e *exam) checkACL(got echo, agentIsHere, hasNamesake bool) {
	c := e.check("ACL")
	topics := "apdugate/" + e.config.Device
	switch {
	case !got.request:
		c.fail("the broker passes on nothing under "+topics+"/request", e.fixForACL())
	case agentIsHere && !slices.Contains(got.bootIDs, e.agent.BootID):
		c.fail("the agent's reply does not come back under "+topics+"/reply", e.fixForACL())
	case agentIsHere && got.statusOf != e.agent.BootID && !hasNamesake:
		c.warn("the broker does not show the agent's status under "+topics+"/status", fixForStatus)
	default:
		c.pass("requests get through; events and updates are not tried")
	}
}

func (e *exam) fixForACL() string {
	login := e.config.MQTT.Username
	if own, err := certs.Default().ReadIdentity(e.config.MQTT.Cert, e.config.MQTT.Key); err == nil {
		login = certs.Name(own.Chain[0])
	}
	if login != "" && login != e.config.Device {
		return fmt.Sprintf("this gateway logs in as %.64q, but its device is %q: make them the same",
			login, e.config.Device)
	}
	return "have the operator list this gateway in the inventory, and give the broker the ACL of \"fleet acl\"; " +
		"then restart the gateway"
}
