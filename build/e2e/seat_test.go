//go:build e2e

package e2e

import (
	"context"
	"encoding/base64"
	"fmt"
	"slices"
	"testing"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/drivers/sim"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
	"apdugate/scenario/devpki"
	"apdugate/scenario/sign"
)

// Each seat_*_test.go takes the place of one party of the threat model in docs/guarantees.md,
// and tries what that party cannot do. A control beside each try shows that the same steps
// succeed with the right key or right, or without the guard. The card's log is the judge.

// labelClass marks the commands of these tests. The gateway's own have class 00.
const labelClass = 0x80

// labelled returns a command that stands in the card's log under a name.
func labelled(label string) scenario.Command {
	return apdu.Command{CLA: labelClass, INS: markInstruction, Data: []byte(label), Ne: apdu.MaxShort}.Bytes()
}

func labelledAll(labels ...string) (commands scenario.Scenario7816) {
	for _, label := range labels {
		commands = append(commands, labelled(label))
	}
	return commands
}

func labelOf(command []byte) string { return string(command[5 : len(command)-1]) }

// labelCard is an eGK that answers a labelled command with its label.
type labelCard struct{ sim.Card }

func newLabelCard() labelCard { return labelCard{must(sim.NewEGK())} }

func (c labelCard) Process(ctx context.Context, command []byte) []byte {
	if command[0] != labelClass {
		return c.Card.Process(ctx, command)
	}
	return apdu.NewResponse([]byte(labelOf(command)), apdu.OK)
}

// cardReset stands for one or more resets between two labelled commands.
const cardReset = "(reset)"

// wantRun compares the labelled commands since the last look, and the resets between them.
func wantRun(t *testing.T, card *sim.Recorder, want ...string) {
	t.Helper()
	var got []string
	wasReset := false
	for _, command := range card.Take() {
		if command == nil {
			wasReset = len(got) > 0
		} else if command[0] == labelClass {
			if wasReset {
				got = append(got, cardReset)
			}
			got = append(got, labelOf(command))
			wasReset = false
		}
	}
	if !slices.Equal(got, want) {
		t.Errorf("the card ran %q, want %q", got, want)
	}
}

func wantCode(t *testing.T, what string, err error, want scenario.Code) {
	t.Helper()
	if scenario.CodeOf(err) != want {
		t.Errorf("%s: got %d (%v), want %d", what, scenario.CodeOf(err), err, want)
	}
}

// sessionProfile is CMS or JWT, with the codes in which they differ.
type sessionProfile struct {
	name                                     string
	isJWT                                    bool
	badSignature, wrongCounter, wrongSession scenario.Code
}

var (
	cmsProfile = sessionProfile{name: "CMS", badSignature: 4115, wrongCounter: 4286, wrongSession: 4286}
	jwtProfile = sessionProfile{name: "JWT", isJWT: true, badSignature: 4701, wrongCounter: 4285, wrongSession: 4288}
)

func forEachProfile(t *testing.T, test func(*testing.T, sessionProfile)) {
	for _, profile := range []sessionProfile{cmsProfile, jwtProfile} {
		t.Run(profile.name, func(t *testing.T) { test(t, profile) })
	}
}

func (p sessionProfile) other() sessionProfile {
	if p.isJWT {
		return cmsProfile
	}
	return jwtProfile
}

// open starts a session through our client.
func (p sessionProfile) open(
	t *testing.T, c *client.Client, target client.Target, signer *sign.Signer,
) *client.Session {
	t.Helper()
	options := client.SessionOptions{TimeSpan: scenario.MaxTimeSpan}
	if p.isJWT {
		return must(c.Start(t.Context(), target, signer, options))
	}
	return must(c.Open(t.Context(), target, signer, options))
}

// content returns a session's first scenario after its opener as number 1, in either profile.
func (p sessionProfile) content(sessionID string, number int, labels ...string) scenario.Scenario {
	if p.isJWT {
		number--
	}
	return scenario.Scenario{
		SessionID: []byte(sessionID), Counter: number, TimeSpan: scenario.MaxTimeSpan, Elements: labelledAll(labels...),
	}
}

// request signs what content returns.
func (p sessionProfile) request(signer *sign.Signer, sessionID string, number int, labels ...string) api.Request {
	return p.signed(signer, p.content(sessionID, number, labels...))
}

func (p sessionProfile) signed(signer *sign.Signer, content scenario.Scenario) api.Request {
	if p.isJWT {
		return api.Request{Op: api.SecureSendAPDU, SignedScenario: must(signer.JWT(content))}
	}
	cms := must(signer.CMS(must(content.MarshalBinary())))
	return api.Request{Op: api.SecureSendAPDU, SignedScenario: base64.StdEncoding.EncodeToString(cms)}
}

func (p sessionProfile) opener(signer *sign.Signer) api.Request {
	if p.isJWT {
		return api.Request{Op: api.StartCardSession}
	}
	return p.request(signer, "", 0)
}

// askGateway sends a request to gw-01, under a new id if it has none, and checks the reply's code.
func askGateway(t *testing.T, c *client.Client, what string, request api.Request, want scenario.Code) api.Reply {
	t.Helper()
	reply, err := c.Do(t.Context(), gw01.Device, request)
	wantCode(t, what, err, want)
	return reply
}

// tryOneCommand runs a command by a JWT in a session of its own, whose opener needs no signature.
func tryOneCommand(t *testing.T, c *client.Client, signer *sign.Signer, label string) error {
	t.Helper()
	session := jwtProfile.open(t, c, gw01, signer)
	_, err := session.Finish(t.Context(), labelledAll(label))
	must(0, session.Close(t.Context()))
	return err
}

func (s *site) identity(name string) *devpki.Identity {
	return must(devpki.Load(s.path("pki/" + name)))
}

// signerFor puts the certificates of the issuers into each envelope.
func signerFor(id *devpki.Identity, issuers ...*devpki.Identity) *sign.Signer {
	chain := id.Chain()
	for _, issuer := range issuers {
		chain = append(chain, issuer.Cert)
	}
	return must(sign.New(chain, id.Key))
}

// onlySlot is the configuration of a gateway that has one of vpcd's slots.
func onlySlot(slot int) string {
	return fmt.Sprintf("[[reader]]\ndriver = 'pcsc'\nmatch = '00 %02d'\n", slot)
}

// lookalikeOf returns a CA with the same name and key identifier, and another key.
func lookalikeOf(ca *devpki.Identity) *devpki.Identity {
	template := *ca.Cert
	template.PublicKey = nil
	return must(devpki.SelfSigned(&template))
}

// reconfigure returns once the running gateway has taken the edits over.
func (s *site) reconfigure(edits ...string) {
	s.t.Helper()
	s.configure(edits...)
	s.run("apdugate reload --config gateway.toml")
}
