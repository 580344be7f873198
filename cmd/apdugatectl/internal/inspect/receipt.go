package inspect

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/receipt"
	"apdugate/cmd/internal/cli"
	"apdugate/cmd/internal/transcript"
	"apdugate/scenario"
	"apdugate/scenario/envelope"
	"apdugate/scenario/text"
)

// MaxReceiptSize is above the limit of other files, since one reply alone can take megabytes.
const MaxReceiptSize = 256 << 20

// Exchange is a request and its reply in a receipt. Each stands alone, so each names its gateway and its session.
type Exchange struct {
	Gateway            api.Device   `json:"gateway"`
	GatewayCertificate *Certificate `json:"gatewayCertificate"`
	Client             string       `json:"client"`
	// Time is by the gateway's clock.
	Time     time.Time             `json:"time,omitzero"`
	InDoubt  bool                  `json:"inDoubt,omitempty"`
	Commands []transcript.Exchange `json:"commands"`
	// Unanswered are the scenario's commands for which the reply has no response.
	Unanswered []transcript.Call `json:"unanswered,omitempty"`
	// Report is about the request's envelope, with the reply's outcome.
	*Report
}

// ReadLargeReceipt returns nil unless the file is a receipt that is too large for [text.ReadFile].
func ReadLargeReceipt(path string) []byte {
	info, err := os.Stat(path)
	if err != nil || info.Size() <= text.MaxFileSize || info.Size() > MaxReceiptSize {
		return nil
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return nil
	}
	if _, err := receipt.Decode(data); err != nil {
		return nil
	}
	return data
}

// examineReceipt shows nothing of a receipt that fails.
func (in Inspector) examineReceipt(ctx context.Context, name string, kept receipt.Receipt) (*Report, error) {
	believed, err := in.gateways()
	if err != nil {
		return nil, cli.Usage(err)
	}
	report := &Report{Kind: "receipt"}
	proofs, err := claimsOf(kept)
	if believed.GatewayCAs == nil {
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		report.skipCheck("receipt", "nothing here is verified; give --gateway-ca")
	} else {
		claims := proofs
		report.VerifiedAt = in.Signer.now().UTC().Truncate(time.Second)
		proofs, err = kept.Verify(believed)
		if err != nil {
			report.failCheck("receipt", err.Error())
			report.Note = adviseOnExpiry(claims, report.VerifiedAt)
			return report, nil
		}
		report.addCheck("receipt", nil)
		if believed.Device == "" {
			report.skipCheck("its gateway", "any name that the CA vouches for will do; give --device")
		}
		if len(in.Signer.Trust.Anchors) == 0 {
			in.Signer.At = time.Time{} // it was for the gateway alone
		}
	}
	for i, proof := range proofs {
		exchange, err := in.examineExchange(ctx, proof)
		if err != nil {
			return nil, fmt.Errorf("exchange %d: %w", i+1, err)
		}
		report.Exchanges = append(report.Exchanges, exchange)
	}
	return report, nil
}

// RequireReceipt fails the report of anything else, which anyone could have written in a receipt's place.
func (r *Report) RequireReceipt() {
	if r.Kind != "receipt" {
		r.failCheck("receipt", "this is none, so no gateway vouches for it")
	}
}

// MarkUnsigned keeps responses outside a receipt from passing for a gateway's word.
func (r *Report) MarkUnsigned() {
	if r.Kind != "receipt" && len(r.Responses) > 0 {
		r.skipCheck("receipt", "this is none, so no gateway vouches for it")
	}
}

func (in Inspector) gateways() (receipt.Trust, error) {
	if in.Gateways == nil {
		return receipt.Trust{}, nil
	}
	believed, err := in.Gateways()
	believed.At = in.Signer.At
	return believed, err
}

func adviseOnExpiry(claims []receipt.Proof, at time.Time) string {
	for _, claim := range claims {
		if claim.Gateway.NotAfter.Before(at) {
			return "the gateway's certificate ended at " + claim.Gateway.NotAfter.Format(time.RFC3339) +
				"; give --at with an earlier time at which you know that the receipt existed"
		}
	}
	return ""
}

// claimsOf returns what a receipt says, and verifies none of it.
func claimsOf(kept receipt.Receipt) ([]receipt.Proof, error) {
	if len(kept.Exchanges) == 0 {
		return nil, errors.New("the receipt holds no exchange")
	}
	var claims []receipt.Proof
	for i, exchange := range kept.Exchanges {
		claim, err := claimOf(exchange)
		if err != nil {
			return nil, fmt.Errorf("exchange %d is damaged: %w", i+1, err)
		}
		claims = append(claims, claim)
	}
	return claims, nil
}

func claimOf(exchange receipt.Exchange) (receipt.Proof, error) {
	request, err := readUnverified(exchange.Request)
	if err != nil {
		return receipt.Proof{}, err
	}
	reply, err := readUnverified(exchange.Reply)
	if err != nil {
		return receipt.Proof{}, err
	}
	var asked struct {
		api.Request
		Device api.Device `json:"device"`
	}
	var answered api.Reply
	if json.Unmarshal(request.payload, &asked) != nil || json.Unmarshal(reply.payload, &answered) != nil {
		return receipt.Proof{}, errors.New("it is not a request and a reply")
	}
	return receipt.Proof{
		Device: asked.Device, Gateway: reply.signer, Client: answered.Client, Request: asked.Request, Reply: answered,
	}, nil
}

func (in Inspector) examineExchange(ctx context.Context, proof receipt.Proof) (Exchange, error) {
	report, err := in.examineRequest(ctx, "the request", proof.Request)
	if cli.IsUsage(err) {
		return Exchange{}, err
	}
	if err != nil { // a gateway signs its refusal of a malformed request too
		report = &Report{Kind: "request"}
		report.addCheck("content", err)
	}
	report.Elements = nil // they would show a PIN
	report.Outcome = outcomeOf(proof.Reply)
	report.Cards = proof.Reply.Cards
	if proof.Reply.SessionID != "" {
		report.SessionID = proof.Reply.SessionID
	}
	results, err := proof.Reply.Results()
	if err != nil {
		report.addCheck("responses", err)
	}
	script := scriptOf(proof.Request)
	exchange := Exchange{
		Gateway:            proof.Device,
		GatewayCertificate: describeCertificate(proof.Gateway),
		Client:             proof.Client,
		Time:               proof.Reply.Time,
		InDoubt:            proof.Reply.InDoubt,
		Commands:           append([]transcript.Exchange{}, transcript.Of(script, results)...),
		Report:             report,
	}
	for _, step := range script.Steps()[len(exchange.Commands):] {
		exchange.Unanswered = append(exchange.Unanswered, transcript.OfCommand(step.Command))
	}
	return exchange, nil
}

// scriptOf leaves it to the report on the envelope to tell of a fault.
func scriptOf(request api.Request) scenario.Scenario7816 {
	signed, beside, err := request.Signed()
	if err != nil {
		return nil
	}
	parsed, err := envelope.Parse(signed, beside)
	if err != nil {
		return nil
	}
	content, err := parsed.Scenario()
	if err != nil {
		return nil
	}
	return content.Elements
}
