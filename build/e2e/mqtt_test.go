//go:build e2e

package e2e

import (
	"strings"
	"syscall"
	"testing"

	"apdugate/agent/api"
	"apdugate/drivers/sim"
)

func TestACL(t *testing.T) {
	in := install(t, must(sim.NewEGK()))
	in.run("apdugatectl pki device gw-02")
	spies := map[string]*process{"pharmacy": in.subscribe("pharmacy", "#"), "gw-02": in.subscribe("gw-02", "#")}
	replies := in.subscribe("practice", "apdugate/gw-01/reply/practice")

	for name := range spies {
		for _, topic := range []string{"request/practice", "reply/practice", "status", "event/CARD/REMOVED"} {
			in.run(`mosquitto_pub -m '{"id":"forged","op":"GetCards"}' -t apdugate/gw-01/` + topic + asUser(name))
			in.broker.await("Denied PUBLISH", "apdugate/gw-01/"+topic)
		}
	}
	// The name in the certificate counts, whatever user name is claimed.
	in.run(`mosquitto_pub -u practice -m '{"id":"forged","op":"GetCards"}' -t apdugate/gw-01/request/practice` + asUser("pharmacy"))
	in.broker.await("Denied PUBLISH", "request/practice")
	for _, credentials := range []string{"", " --cert pki/signer.pem --key pki/signer.key"} {
		if _, err := try(t, in.dir, "mosquitto_pub -h localhost -p 8883 -q 1 --cafile pki/broker-ca.pem -u practice -m x -t apdugate/gw-01/request/practice"+credentials); err == nil {
			t.Errorf("the broker admitted a client with %q", credentials)
		}
	}

	must(in.open(in.dial(), gw01).Finish(t.Context(), readGDO))
	if first := nextMessage[api.Reply](replies); first.SessionID == "" {
		t.Errorf("the practice got %+v before its own reply", first)
	}
	in.pull()
	spies["pharmacy"].await("CARD/REMOVED", "CardHandle")
	in.run("mosquitto_pub -m last -t apdugate/gw-02/status" + asUser("gw-02"))
	for name, spy := range spies {
		spy.await("gw-02/status last") // so it has been sent all that it is going to get
		if log := spy.log(); strings.Contains(log, "/reply/") || strings.Contains(log, "/request/") || strings.Contains(log, "forged") {
			t.Errorf("%s overheard:\n%s", name, log)
		}
	}
}

func TestGatewayStartsWithNothingAndSurvivesABrokerRestart(t *testing.T) {
	s := newSite(t)
	s.configure(`["mqtts://localhost:8883"]`, `["mqtts://localhost:1", "mqtts://localhost:8883"]`)
	gateway := s.launch("apdugate run --config gateway.toml")
	gateway.await("pcscd is not running")
	gateway.await("no connection to the broker", "connection refused")

	card := newStallingEGK()
	recorder := sim.Record(card)
	startPCSCD(t)
	insert(t, 0, recorder)
	s.startResponder()
	broker := s.startBroker()
	s.awaitCards(1)
	recorder.Take()

	// The reply is made while the broker is away, and the request comes again after.
	session := s.open(s.dial(), gw01)
	result := runAside(t, session)
	<-card.arrived
	broker.stop(syscall.SIGKILL)
	gateway.await("connection to the broker was lost")
	close(card.release)
	gateway.await("msg=call", "counter=1")
	s.startBroker()
	must(0, <-result)
	must(session.Finish(t.Context(), nil))
	wantCommands(t, recorder, "00B0820000")

	status := s.subscribe("practice", "apdugate/gw-01/status")
	online := nextMessage[api.Status](status, `"online":true`)
	gateway.stop(syscall.SIGKILL)
	if will := nextMessage[api.Status](status, `"online":false`); will.BootID != online.BootID {
		t.Errorf("the will is %+v", will)
	}
	s.subscribe("practice", "apdugate/gw-01/status").await(`"online":false`) // it is retained
}

func TestStopLetsTheScenarioFinish(t *testing.T) {
	card := newStallingEGK()
	in := install(t, card)
	result := runAside(t, in.open(in.dial(), gw01))
	<-card.arrived
	must(0, in.gateway.cmd.Process.Signal(syscall.SIGTERM))
	in.gateway.await("stopping")
	close(card.release)
	must(0, <-result)
	in.subscribe("practice", "apdugate/gw-01/status").await(`"online":false`)
}

func TestStoredRequestsNeverRun(t *testing.T) {
	in := install(t, must(sim.NewEGK()))
	in.gateway.stop(syscall.SIGTERM)
	replies := in.subscribe("practice", "apdugate/gw-01/reply/practice")
	in.run("apdugatectl sign --signer-cert pki/signer.pem --signer-key pki/signer.key -o open.cms")
	for _, flags := range []string{"", " --retain"} {
		in.run("mosquitto_pub -t apdugate/gw-01/request/practice -f open.cms" + flags + asUser("practice"))
	}
	in.startGateway().await("ignored a retained request")
	in.write("cards.json", `{"id": "cards", "op": "GetCards"}`)
	if reply := in.publishFile(replies, "cards.json", 0); reply.ID != "cards" || reply.Cards[0].Locked {
		t.Errorf("got %+v", reply)
	}
}

func TestPasswordsAndWebSockets(t *testing.T) {
	for url, listener := range map[string]string{"mqtts://localhost:8883": "listener 8883", "wss://localhost:8883/mqtt": "listener 8883\nprotocol websockets"} {
		t.Run(strings.Split(url, ":")[0], func(t *testing.T) {
			s := newSite(t)
			s.run("touch passwords; mosquitto_passwd -b passwords gw-01 'gate way'; mosquitto_passwd -b passwords practice secret")
			s.write("gateway.password", "\uFEFFgate way\r\n")
			s.write("practice.password", "secret")
			// Mosquitto 2.0 does not start with a WebSocket listener alone.
			s.startBroker("listener 8883", "listener 1883 127.0.0.1\n"+listener, "require_certificate true", "", "use_identity_as_username true", "password_file "+s.path("passwords"))
			s.configure("mqtts://localhost:8883", url, `cert = "pki/gw-01.pem"`, `username = "gw-01"`, `key = "pki/gw-01.key"`, `password_file = "gateway.password"`)
			s.launch("apdugatectl sim gateway gateway.toml").await("msg=connected")

			cards := "apdugatectl cards --device gw-01 --username practice --broker " + url
			if output := s.run(cards + " --ca pki/broker-ca.pem --password-file practice.password"); !strings.Contains(output, "eGK") {
				t.Errorf("got %s", output)
			}
			for flags, want := range map[string]string{
				" --ca pki/broker-ca.pem --password-file gateway.password":  "the broker",
				" --ca pki/signer-ca.pem --password-file practice.password": "give the CA that issued the broker's certificate",
			} {
				if output, err := try(t, s.dir, cards+flags); err == nil || !strings.Contains(output, want) {
					t.Errorf("%s: got %s", flags, output)
				}
			}
		})
	}
}
