package inspect

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"apdugate/agent/api"
	"apdugate/agent/receipt"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario"
	"apdugate/scenario/envelope"
)

func (in Inspector) examineText(ctx context.Context, name string, data []byte, decoded string) (*Report, error) {
	switch {
	case decoded == "":
		return nil, fmt.Errorf("%s is empty", name)
	case strings.HasPrefix(decoded, "{"):
		return in.examineJSON(ctx, name, []byte(decoded))
	case isJWE(decoded):
		return examineJWE(decoded), nil
	case headerOf(decoded).Type == sealingKeyType:
		return examineSealingKey(decoded), nil
	case isJWT(decoded), isSMIME(decoded):
		return in.examineEnvelope(ctx, data, envelope.Beside{})
	}
	return examineScript(name, data)
}

func isJWT(decoded string) bool { return strings.HasPrefix(decoded, "ey") }

func isSMIME(decoded string) bool { return strings.HasPrefix(decoded, "MIME-Version") }

func examineScript(name string, data []byte) (*Report, error) {
	elements, err := scenario.ParseScript(name, data)
	if err != nil {
		return nil, cli.Hint(err, "it is no envelope, scenario, ResultList or message, so it was read as a script")
	}
	report := &Report{Kind: "script"}
	report.addElements(elements, nil)
	return report, nil
}

func (in Inspector) examineJSON(ctx context.Context, name string, data []byte) (*Report, error) {
	kept, err := receipt.Decode(data)
	switch {
	case err == nil:
		return in.examineReceipt(ctx, name, kept)
	case !errors.Is(err, receipt.ErrNoReceipt):
		return nil, fmt.Errorf("%s: %w", name, err)
	case bytes.Contains(data, []byte(`"apdugateReceipt"`)):
		return nil, fmt.Errorf("%s is a receipt that is damaged or cut short", name)
	case isStatus(data):
		return examineStatus(name, data)
	}
	return in.examineMessage(ctx, name, data)
}

func (in Inspector) examineMessage(ctx context.Context, name string, data []byte) (*Report, error) {
	notMessage := func(err error) error { return fmt.Errorf("%s is not a request or a reply: %w", name, err) }
	var reply api.Reply
	if err := json.Unmarshal(data, &reply); err != nil {
		return nil, notMessage(err)
	}
	var request api.Request
	if err := json.Unmarshal(data, &request); err != nil {
		return nil, notMessage(err)
	}
	if reply.Status != "" {
		return examineReply(reply), nil
	}
	return in.examineRequest(ctx, name, request)
}

func examineReply(reply api.Reply) *Report {
	report := &Report{Kind: "reply", Outcome: outcomeOf(reply), SessionID: reply.SessionID, Cards: reply.Cards}
	report.addResults(reply.Results())
	return report
}

func outcomeOf(reply api.Reply) string {
	if reply.Code == 0 {
		return string(reply.Status)
	}
	return fmt.Sprintf("%s %d: %s", reply.Status, reply.Code, reply.Message)
}

func (in Inspector) examineRequest(ctx context.Context, name string, request api.Request) (*Report, error) {
	if request.Op == api.GetCards || request.Op == api.StartCardSession || request.Op == api.StopCardSession {
		return &Report{Kind: string(request.Op) + " request", SessionID: request.SessionID, Checks: []Check{}}, nil
	}
	signed, beside, err := request.Signed()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return in.examineEnvelope(ctx, signed, beside)
}
