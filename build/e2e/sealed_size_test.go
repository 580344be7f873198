//go:build e2e

package e2e

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
	"apdugate/scenario/certs"
)

// sizedCard is an eGK that answers class 80 with as many bytes, status word included, as P1 and P2 say.
type sizedCard struct{ sim.Card }

func (c sizedCard) Process(ctx context.Context, command []byte) []byte {
	if command[0] != bulkyClass {
		return c.Card.Process(ctx, command)
	}
	return sizedResponse(int(binary.BigEndian.Uint16(command[2:])))
}

func sizedResponse(size int) []byte {
	return apdu.NewResponse(bytes.Repeat([]byte{0xA5}, size-2), 0x9000)
}

func askingFor(count, size int) scenario.Scenario7816 {
	command := binary.BigEndian.AppendUint16([]byte{bulkyClass, 0xB0}, uint16(size))
	return slices.Repeat(scenario.Scenario7816{scenario.Command(command)}, count)
}

func (s *site) dialSealing() *client.Client {
	return s.connect(client.Options{
		Brokers: []string{"mqtts://localhost"}, Name: "practice", TLS: s.tlsOf("practice"), Timeout: patience,
		GatewayCAs: must(certs.ReadFiles(s.path("pki/broker-ca.pem"))),
	})
}

func TestLargestSealedMessagesPassTheShippedBroker(t *testing.T) {
	in := install(t, sizedCard{must(sim.NewEGK())}, withSealing...)
	c := in.dialSealing()
	options := client.SessionOptions{TimeSpan: scenario.MaxTimeSpan}

	for _, profile := range []struct {
		name  string
		count int
		open  func() (*client.Session, error)
	}{
		{"DER", 4096, func() (*client.Session, error) { return c.Open(t.Context(), gw01, in.signer(), options) }},
		{"JWT", 32, func() (*client.Session, error) { return c.Start(t.Context(), gw01, in.signer(), options) }},
	} {
		size := scenario.MaxResultSize / profile.count
		results, err := must(profile.open()).Finish(t.Context(), askingFor(profile.count, size))
		isWrong := func(response apdu.Response) bool { return !bytes.Equal(response, sizedResponse(size)) }
		if err != nil || len(results) != profile.count || slices.ContainsFunc(results, isWrong) {
			t.Errorf("%s: got %d responses, want %d whole ones: %v", profile.name, len(results), profile.count, err)
		}
		if ran := len(in.card.TakeCommands()); ran != profile.count {
			t.Errorf("%s: %d commands ran, want %d", profile.name, ran, profile.count)
		}
	}

	// The client's seal adds device and replyKey, and pads to 256 bytes. So this payload has exactly 1 MiB.
	const roomForSeal = 250
	content := scenario.Scenario{SessionID: []byte(in.open(c, gw01).ID()), Counter: 1}
	content.Elements = slices.Repeat(scenario.Scenario7816{scenario.Command(
		append([]byte{bulkyClass, 0xD6, 0, 2, 0, 0x75, 0x30}, make([]byte, 30_000)...))}, 26)
	signed := base64.StdEncoding.EncodeToString(must(in.signer().CMS(must(content.MarshalBinary()))))
	request := api.Request{ID: "largest", Op: api.SecureSendAPDU, SignedScenario: signed}
	request.SignedScenario += strings.Repeat(" ", api.MaxRequestSize-roomForSeal-len(must(json.Marshal(request))))
	if _, err := c.Do(t.Context(), gw01.Device, request); err != nil {
		t.Errorf("the largest request: %v", err)
	}
	if ran := len(in.card.TakeCommands()); ran != len(content.Elements) {
		t.Errorf("of the largest request %d commands ran, want %d", ran, len(content.Elements))
	}
	request.ID = "too large"
	request.SignedScenario += strings.Repeat(" ", 256)
	if _, err := c.Do(t.Context(), gw01.Device, request); err == nil || !strings.Contains(err.Error(), "1 MiB") {
		t.Errorf("a request of 256 bytes more: %v", err)
	}
}

func TestSealedReplyOverThePacketLimitBecomesASealed9002(t *testing.T) {
	s := newSite(t)
	startPCSCD(t)
	card := sim.Record(sizedCard{must(sim.NewEGK())})
	insert(t, 0, card)
	s.startBroker("\nmax_packet_size", "\nmax_packet_size 131072\n#")
	s.startResponder()
	s.startGateway(withSealing...)
	c := s.dialSealing()
	session := s.open(c, gw01)
	card.Take()

	// Without its seal this reply would pass.
	content := scenario.Scenario{SessionID: []byte(session.ID()), Counter: 1, TimeSpan: scenario.MaxTimeSpan}
	content.Elements = askingFor(3, 25_000)
	signed := base64.StdEncoding.EncodeToString(must(s.signer().CMS(must(content.MarshalBinary()))))
	reply, err := c.Do(t.Context(), gw01.Device, api.Request{Op: api.SecureSendAPDU, SignedScenario: signed})
	if !errors.Is(err, scenario.CodeResultTooLarge) || !errors.Is(err, client.ErrInDoubt) {
		t.Fatalf("got %v", err)
	}
	if !reply.InDoubt || reply.Request == "" || len(must(reply.Results())) > 0 {
		t.Errorf("got %+v, want a sealed reply with inDoubt and no responses", reply)
	}
	if ran := len(card.TakeCommands()); ran != 3 || must(c.Cards(t.Context(), gw01))[0].Locked {
		t.Errorf("the card is still locked, or has run %d commands", ran)
	}
}
