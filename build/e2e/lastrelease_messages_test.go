//go:build e2e

package e2e

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"apdugate/agent/api"
	"apdugate/drivers/sim"
	"apdugate/scenario"
)

func TestLastReleaseGivesTodaysReplies(t *testing.T) {
	old := lastRelease(t)
	s := newReleasedSite(t, old)
	s.run(old.ctl + " pki signer dismissed && " + old.ctl + " pki revoke dismissed")
	s.launch(old.ctl + " pki ocsp").await("answering")
	startPCSCD(t)
	insert(t, 0, must(sim.NewEGK()))

	before := converse(s, old.ctl, old.gateway)
	after := converse(s, old.ctl, today.gateway)
	for _, name := range slices.Sorted(maps.Keys(before)) {
		for _, change := range changedMembers(before[name], after[name]) {
			t.Errorf("%s: %s", name, change)
		}
	}
}

// conversation is a producer who publishes with Mosquitto's client, and keeps the gateway's messages by name.
type conversation struct {
	*site
	ctl      string
	replies  *process
	messages map[string]json.RawMessage
}

// converse runs a gateway, and returns its messages in answer to a fixed series of requests.
func converse(s *site, ctl, program string) map[string]json.RawMessage {
	s.program = program
	defer s.startGateway().stop(syscall.SIGTERM)
	c := &conversation{s, ctl, s.subscribe("practice", "apdugate/gw-01/reply/practice"), map[string]json.RawMessage{}}
	defer c.replies.stop(syscall.SIGKILL)
	status := s.subscribe("practice", "apdugate/gw-01/status")
	defer status.stop(syscall.SIGKILL)
	c.messages["status"] = nextMessage[json.RawMessage](status)

	c.publish("no JSON", "hello", 4000)
	c.ask("cards", `"op": "GetCards", "unknown": 1`, 0)
	c.publish("an id used twice", `{"id": "cards", "op": "GetCards"}`, 4000)
	c.ask("unknown operation", `"op": "Fly"`, 4000)
	c.ask("another's mandant", `"op": "GetCards", "context": {"mandantId": "m2"}`, 4021)
	c.ask("unknown card", `"op": "StartCardSession", "cardHandle": "gone"`, 4101)
	c.ask("no envelope", `"op": "SecureSendAPDU", "signedScenario": "AAAA"`, 4000)
	c.converseInDER()
	c.converseInJWT()
	c.missADeadline()
	return c.messages
}

func (c *conversation) converseInDER() {
	const read = "00B0820000"
	c.send("revoked signer", "", "--signer-cert pki/dismissed.pem --signer-key pki/dismissed.key", 1047)
	c.send("unknown CA", "", "--signer-cert pki/practice.pem --signer-key pki/practice.key", 1027)
	session := "--session " + c.send("DER opener", "", "", 0).SessionID
	c.send("DER commands", "00A4040C07D2760001448000\n"+read, session+" --counter 1", 0)
	c.publish("DER repeated", string(c.read("request")), 0)
	c.send("DER replayed", read, session+" --counter 1", 4286)
	c.ask("locked card", `"op": "StartCardSession", "context": {"userId": "other"}`, 4093)
	c.ask("cards while locked", `"op": "GetCards"`, 0)
	c.send("DER warning", "00A4040C020102\n"+read, session+" --counter 2", 4284)
	c.publish("bare DER", c.sign(read, session+" --counter 3 --time-span 0 --format pem"), 0)
}

func (c *conversation) converseInJWT() {
	const read = "00B0820000"
	session := "--jwt --session " + c.ask("JWT start", `"op": "StartCardSession"`, 0).SessionID
	c.send("JWT commands", read, session, 0)
	c.send("JWT warning", "00A4040C020102\n"+read, session+" --counter 1", 4284)
	c.send("JWT wrong counter", read, session+" --counter 5", 4285)
	c.send("JWT after the end", read, session+" --counter 2", 4288)
	id := c.ask("JWT second start", `"op": "StartCardSession"`, 0).SessionID
	c.ask("JWT stop", fmt.Sprintf(`"op": "StopCardSession", "sessionId": %q`, id), 0)
}

func (c *conversation) missADeadline() {
	events := c.subscribe("practice", "apdugate/gw-01/event/CARD/SecureSendAPDU/TIMEOUT")
	defer events.stop(syscall.SIGKILL)
	c.send("hasty opener", "", "--time-span 1ms", 0)
	c.messages["timeout event"] = nextMessage[json.RawMessage](events)
	c.send("too late", "", "", 4287)
	c.messages["owner told event"] = nextMessage[json.RawMessage](events)
}

func (c *conversation) sign(script, flags string) string {
	c.t.Helper()
	c.write("script.apdu", script)
	if !strings.Contains(flags, "--signer-cert") {
		flags += " --signer-cert pki/signer.pem --signer-key pki/signer.key"
	}
	c.run(c.ctl + " sign script.apdu -o signed " + flags)
	return string(c.read("signed"))
}

func (c *conversation) send(name, script, flags string, want scenario.Code) api.Reply {
	c.t.Helper()
	signed := c.sign(script, flags)
	if !strings.Contains(flags, "--jwt") {
		signed = base64.StdEncoding.EncodeToString([]byte(signed))
	}
	return c.ask(name, fmt.Sprintf(`"op": "SecureSendAPDU", "signedScenario": %q`, strings.TrimSpace(signed)), want)
}

func (c *conversation) ask(name, members string, want scenario.Code) api.Reply {
	c.t.Helper()
	return c.publish(name, fmt.Sprintf(`{"id": %q, %s}`, name, members), want)
}

func (c *conversation) publish(name, request string, want scenario.Code) (reply api.Reply) {
	c.t.Helper()
	c.write("request", request)
	c.run("mosquitto_pub -t apdugate/gw-01/request/practice -f request" + asUser("practice"))
	c.messages[name] = nextMessage[json.RawMessage](c.replies)
	must(0, json.Unmarshal(c.messages[name], &reply))
	if reply.Code != want {
		c.t.Errorf("%s answered %q with %s, want %d", c.program, name, c.messages[name], want)
	}
	return reply
}

// varying matches what differs from run to run, so that only its form is compared.
var varying = map[string]*regexp.Regexp{
	"UUID":    regexp.MustCompile(`[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}`),
	"SHA-256": regexp.MustCompile(`^"[0-9a-f]{64}"$`),
	"TIME":    regexp.MustCompile(`\d{4}-\d\d-\d\dT[\d:.]+(Z|[+-]\d\d:\d\d)`),
}

// changedMembers returns what a later message has lost or changed. It may have more members, but no longer lists.
func changedMembers(before, after json.RawMessage) (changes []string) {
	earlier := map[string]string{}
	flatten(earlier, "", before)
	later := map[string]string{}
	flatten(later, "", after)
	for _, path := range slices.Sorted(maps.Keys(earlier)) {
		if later[path] != earlier[path] {
			now := cmp.Or(later[path], "missing")
			changes = append(changes, fmt.Sprintf("%s was %s, and is %s", path, earlier[path], now))
		}
	}
	return changes
}

func flatten(values map[string]string, path string, value json.RawMessage) {
	switch value[0] {
	case '{':
		var members map[string]json.RawMessage
		must(0, json.Unmarshal(value, &members))
		for name, member := range members {
			flatten(values, path+"."+name, member)
		}
	case '[':
		var items []json.RawMessage
		must(0, json.Unmarshal(value, &items))
		values[path] = fmt.Sprint("a list of ", len(items))
		for i, item := range items {
			flatten(values, fmt.Sprintf("%s[%d]", path, i), item)
		}
	default:
		values[path] = string(value)
		for form, pattern := range varying {
			values[path] = pattern.ReplaceAllString(values[path], form)
		}
	}
}

func TestLastReleasesMessagesShowChanges(t *testing.T) {
	const message = `{"code": 4284, "cards": [{"locked": false}], "bootId": "0a0a0a0a-0a0a-0a0a-0a0a-0a0a0a0a0a0a"}`
	for _, c := range []struct{ old, new, want string }{
		{"0a", "1b", ""},
		{`"locked"`, `"fault": "", "locked"`, ""},
		{"4284", `"4284"`, `.code was 4284, and is "4284"`},
		{"locked", "Locked", ".cards[0].locked was false, and is missing"},
		{"}]", "}, {}]", ".cards was a list of 1, and is a list of 2"},
		{"0a-", "", `.bootId was "UUID", and is "0a0a0a0a0a0a0a0a0a0a0a0a"`},
	} {
		later := strings.ReplaceAll(message, c.old, c.new)
		if got := strings.Join(changedMembers([]byte(message), []byte(later)), "; "); got != c.want {
			t.Errorf("with %s: got %q, want %q", later, got, c.want)
		}
	}
}
