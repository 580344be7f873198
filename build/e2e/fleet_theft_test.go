//go:build e2e

package e2e

import (
	"crypto/tls"
	"os"
	"strings"
	"syscall"
	"testing"

	mqtt "github.com/eclipse/paho.mqtt.golang"

	"apdugate/agent/client"
	"apdugate/build/internal/harness"
)

// resuming returns logins that share their TLS sessions, and what tells whether the last one resumed.
func resuming(config *tls.Config, version uint16) (*tls.Config, *bool) {
	config, resumed := config.Clone(), new(bool)
	config.MaxVersion = version
	config.ClientSessionCache = tls.NewLRUClientSessionCache(1)
	config.VerifyConnection = func(state tls.ConnectionState) error {
		*resumed = state.DidResume
		return nil
	}
	return config, resumed
}

func TestStolenGatewayIsShutOut(t *testing.T) {
	onBothBrokers(t, twoPractices, []string{"gw-02", "operator"}, func(t *testing.T, b *fleetBroker) {
		b.run(`openssl req -new -key pki/gw-01.key -subj /CN=gw-01 -out request.csr; mkdir elsewhere
			apdugatectl pki device gw-01 --csr request.csr --out elsewhere/renewed`)
		renewed := b.tlsOf("gw-01")
		renewed.Certificates[0] = must(tls.LoadX509KeyPair(b.path("elsewhere/renewed"), b.path("pki/gw-01.key")))
		loot := map[string]*tls.Config{"the certificate": b.tlsOf("gw-01"), "the renewed one": renewed}
		for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
			config, resumed := resuming(renewed, version)
			must(dialRaw(t, config))
			must(dialRaw(t, config))
			if !*resumed {
				t.Fatalf("%s does not resume, so this would show nothing", tls.VersionName(version))
			}
			loot["a session of "+tls.VersionName(version)] = config
		}
		thief := must(dialRaw(t, b.tlsOf("gw-01"), func(o *mqtt.ClientOptions) {
			o.SetWill("apdugate/gw-01/status", "will", 1, true)
		}))
		thief.subscribe("apdugate/gw-01/request/+")
		thief.publish("apdugate/gw-01/status", `{"online": true, "bootId": "thief"}`, true)
		b.startSimulated("gw-02", "popp")
		b.awaitOutput("apdugatectl fleet status"+operatorFlags, "2 of 2 online")
		// This client's own rules do not change, so it is the thief's that have to stop him.
		popp := must(dialRaw(t, b.loginAs("popp")))
		popp.subscribe("apdugate/+/reply/popp")

		b.run("apdugatectl pki revoke gw-01 --inventory inventory.toml" + b.filesFlag)
		b.reload()

		for what, config := range loot {
			if _, err := dialRaw(t, config); err == nil {
				t.Errorf("the thief got in with %s", what)
			}
		}
		popp.publish("apdugate/gw-01/request/popp", "secret", false)
		if b.isNATS {
			eventually(t, "the end of the thief's connection", func() bool { return !thief.mqtt.IsConnectionOpen() })
		} else {
			thief.publish("apdugate/gw-01/reply/popp", "forged", false)
			thief.publish("apdugate/gw-01/status", `{"online": true, "bootId": "again"}`, true)
			thief.wantOnly(t, "the thief")
		}
		popp.wantOnly(t, "the client")

		// The others go on, and neither his status nor a later ACL brings him back.
		b.awaitOutput("apdugatectl fleet status"+operatorFlags, "1 of 1 online")
		if rules := b.run("apdugatectl fleet acl --inventory inventory.toml"); strings.Contains(rules, "gw-01") {
			t.Errorf("the next ACL is:\n%s", rules)
		}
	})
}

// An installation without an inventory has only the CRL.
func TestCRLAloneRefusesAStolenKey(t *testing.T) {
	s := newSite(t)
	s.run("rm inventory.toml")
	b := &fleetBroker{site: s, server: s.startBroker()}
	config, _ := resuming(s.tlsOf("practice"), tls.VersionTLS13)
	must(dialRaw(t, config))
	output := s.run("apdugatectl pki revoke practice")
	if !strings.Contains(output, "a reload ends no open connection") {
		t.Errorf("got %s", output)
	}
	s.run("openssl crl -in pki/broker-ca.crl -CAfile pki/broker-ca.pem -noout")
	b.reload()
	for range 2 { // it lasts across a restart
		if _, err := dialRaw(t, config); err == nil {
			t.Error("the thief got in")
		}
		must(dialRaw(t, s.tlsOf("pharmacy")))
		b.server.stop(syscall.SIGTERM)
		b.server = s.startBroker()
	}
}

// A client says that it is a gateway, and that it has installed the release. The real gateways never answer.
func TestClientCannotPoseAsTheCanary(t *testing.T) {
	for name, c := range map[string]struct{ acl, flags, status string }{
		"shipped ACL":            {shippedACL(), "", "1 of 1 online"},
		"inventory and open ACL": {harness.OpenACL(), " --inventory inventory.toml", "practice stranger - - - -"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			s.write("inventory.toml", twoPractices)
			b := &fleetBroker{site: s, server: s.startBroker()}
			s.write("pki/acl", c.acl)
			b.reload()
			s.run(`apdugatectl pki client operator; apdugatectl release key release; mkdir 7
				cp "$(command -v apdugate)" 7/apdugate_7.0.0_` + hostArchitecture + `
				apdugatectl release sign 7 --sequence 7 --key release.key`)
			gateway := must(dialRaw(t, s.tlsOf("gw-01")))
			gateway.publish("apdugate/gw-01/status", `{"online": true, "bootId": "1"}`, true)
			poser := must(dialRaw(t, s.tlsOf("practice")))
			poser.publish("apdugate/practice/status", `{"online": true, "bootId": "2"}`, true)
			poser.publish("apdugate/practice/update/state", `{"state": "installed", "sequence": 7}`, true)

			watch := s.launch("apdugatectl fleet watch" + c.flags + operatorFlags)
			if output := s.run("apdugatectl fleet status" + c.flags + operatorFlags); !harness.Says(output, c.status) {
				t.Errorf("got:\n%s", output)
			}
			const rollout = "apdugatectl fleet rollout 7 --url http://files --wave-timeout 1ms"
			output, err := try(t, s.dir, rollout+c.flags+operatorFlags)
			isBelieved := strings.Contains(output, "practice")
			if err == nil || !harness.Says(output, "canary: gw-01", "installed 0") || isBelieved {
				t.Errorf("got %v and:\n%s", err, output)
			}
			watch.await("watching")
			poser.publish("apdugate/practice/event/CARD/INSERTED", `{"topic": "CARD/INSERTED"}`, false)
			gateway.publish("apdugate/gw-01/event/CARD/REMOVED", `{"topic": "CARD/REMOVED"}`, false)
			watch.await("gw-01", "CARD/REMOVED")
			if shown := watch.log(); harness.Says(shown, "practice (stranger) CARD/INSERTED") != (c.flags != "") ||
				harness.Says(shown, "practice CARD") {
				t.Errorf("watch showed:\n%s", shown)
			}
		})
	}
}

func shippedACL() string { return string(must(os.ReadFile("../mosquitto/inventory.acl"))) }

// Some operators copy the shipped files from each release, for names of their own.
func TestShippedFilesServeASiteWithoutInventoryOrCRL(t *testing.T) {
	s := newSite(t)
	s.run("rm inventory.toml pki/broker-ca.crl; apdugatectl pki device ward-3")
	s.startBroker("#crlfile", "#crlfile")
	s.startResponder()
	s.configure("gw-01", "ward-3")
	s.launch("apdugatectl sim gateway gateway.toml").await("msg=connected")
	c, ward := s.dial(), client.Target{Device: "ward-3"}
	eventually(t, "the card", func() bool { return len(must(c.Cards(t.Context(), ward))) > 0 })
	must(s.open(c, ward).Finish(t.Context(), readGDO))
}
