package request

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/news"
	"apdugate/agent/internal/verified"
	"apdugate/scenario/certs"
)

type signatureState int

const (
	unchecked signatureState = iota
	refused
	accepted
)

// noteSigner takes the result of a verification.
func (x *exchange) noteSigner(err error) {
	claims := x.signed.Claims
	if claims.Signer == nil {
		return
	}
	x.path.lastSigner.Store(&verified.Claims{Signer: claims.Signer, Intermediates: claims.Intermediates})
	x.signature = refused
	if _, onlyContent := errors.AsType[*verified.ContentError](err); err == nil || onlyContent {
		x.signature = accepted
	}
}

// record tells of the request, and writes its one log line.
func (x *exchange) record(reply api.Reply) {
	parts := x.path.parts
	if x.client == string(parts.Device) && x.op == api.GetCards { // doctor, which looks for namesakes
		return
	}
	took := time.Since(x.began).Round(10 * time.Microsecond)
	answered := news.Answered{Client: x.client, Op: x.op, Code: reply.Code, Message: reply.Message, Took: took}
	if x.signature == accepted {
		answered.Counter = new(x.signed.Claims.Counter)
	}
	parts.News.Tell(answered)

	level := slog.LevelInfo
	details := []slog.Attr{
		slog.String("client", x.client),
		slog.String("op", string(x.op)),
		slog.Int("code", int(reply.Code)),
		slog.Duration("duration", took),
	}
	if x.sealed != nil {
		details = append(details, slog.Bool("sealed", true))
	}
	details = append(details, x.signerDetails()...)
	if reply.SessionID != "" {
		details = append(details, slog.String("session", reply.SessionID))
	}
	if reply.Status == api.Error { // a warning's message quotes the card
		level = slog.LevelWarn
		details = append(details, slog.String("reason", reply.Message))
	}
	parts.Log.LogAttrs(context.Background(), level, "call", details...)
}

func (x *exchange) signerDetails() []slog.Attr {
	switch x.signature {
	case accepted:
		return []slog.Attr{
			slog.String("signer", certs.Name(x.signed.Claims.Signer)),
			slog.Int("counter", x.signed.Claims.Counter),
			slog.Int("responses", x.responses),
		}
	case refused:
		name := fmt.Sprintf("%.64s", certs.Name(x.signed.Claims.Signer))
		return []slog.Attr{slog.String("unverified_signer", name)}
	default:
		return nil
	}
}
