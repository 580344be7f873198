package agent

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"log/slog"
	"runtime"
	"strings"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/control"
	"apdugate/agent/internal/repeats"
	"apdugate/agent/internal/session"
	"apdugate/scenario"
)

// exchange is one request on its way to its reply.
type exchange struct {
	agent         *Agent
	client        string
	id            string
	op            api.Op
	began         time.Time
	ticket        *repeats.Ticket // nil for a request that is not remembered
	signer        string          // once verified,
	counter       int             // like this
	claimedSigner string
	named         string // the session that the request names, if any
}

func (x *exchange) finishCall(call *session.Call, outcome session.Outcome) {
	reply := api.Reply{SessionID: outcome.SessionID, CardHandle: outcome.Handle, InDoubt: outcome.InDoubt}
	ran := outcome.SessionID != ""
	switch {
	case ran && call.Op == session.RunDER:
		reply.ResultList, _ = outcome.Results.MarshalBinary() // drivers return no response without a status word
	case ran && call.Op == session.RunJWT:
		reply.Responses, reply.TimeSpan = []string{}, new(int(call.Scenario.TimeSpan.Milliseconds()))
		for _, response := range outcome.Results {
			reply.Responses = append(reply.Responses, hex.EncodeToString(response))
		}
	}
	var details []slog.Attr
	if x.signer != "" {
		x.counter = call.Scenario.Counter
		details = append(details, slog.String("signer", x.signer), slog.Int("counter", call.Scenario.Counter), slog.Int("responses", len(outcome.Results)))
	} else if x.claimedSigner != "" {
		details = append(details, slog.String("unverified_signer", x.claimedSigner))
	}
	if ran {
		details = append(details, slog.String("session", outcome.SessionID))
	}
	x.finish(reply, outcome.Err, details...)
}

// finish sends the reply and writes the call's one log line.
func (x *exchange) finish(reply api.Reply, err error, details ...slog.Attr) {
	reply.ID, reply.BootID = x.id, x.agent.bootID
	reply.Code, reply.Message = scenario.CodeOf(err), scenario.MessageOf(err)
	level := slog.LevelInfo
	switch reply.Code {
	case 0:
		reply.Status = api.OK
	case scenario.CodeUnexpectedStatus: // its message quotes the card, so it is not logged
		reply.Status = api.Warning
	default:
		reply.Status, level = api.Error, slog.LevelWarn
		details = append(details, slog.String("reason", reply.Message))
	}
	x.publish(reply)
	runtime.Gosched()                                               // lets the reply leave before the log is written
	if x.client == string(x.agent.device) && x.op == api.GetCards { // doctor, which looks for namesakes
		return
	}
	took := time.Since(x.began).Round(10 * time.Microsecond)
	x.agent.meters.call(x.op, reply.Code, took)
	x.agent.audience.tell(func() control.Notice {
		return control.Notice{Kind: control.CallNotice, Client: x.client, Code: reply.Code, Duration: took, Text: strings.TrimSpace(x.describe() + " " + reply.Message)}
	})
	x.agent.log.LogAttrs(context.Background(), level, "call", append([]slog.Attr{
		slog.String("client", x.client), slog.String("op", string(x.op)), slog.Int("code", int(reply.Code)), slog.Duration("duration", took),
	}, details...)...)
}

func (x *exchange) describe() string {
	if x.signer == "" {
		return string(x.op)
	}
	return fmt.Sprintf("%s %d", x.op, x.counter)
}

func encode[T api.Reply | api.Event | api.Status | api.UpdateState](message T) []byte {
	payload, err := json.Marshal(message)
	if err != nil {
		panic(err) // these types hold nothing that JSON lacks
	}
	return payload
}
