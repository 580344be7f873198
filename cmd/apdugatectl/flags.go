package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
	"sync/atomic"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario"
)

type targetFlags struct {
	Device    string `required:"" env:"APDUGATE_DEVICE" placeholder:"NAME" help:"The gateway."`
	Mandant   string `env:"APDUGATE_MANDANT" placeholder:"ID" help:"The mandant, where the client has several."`
	Workplace string `env:"APDUGATE_WORKPLACE" placeholder:"ID" help:"The workplace, where the client has several."`
	User      string `placeholder:"ID" help:"The user on whose behalf to call."`
}

func (f *targetFlags) target() client.Target {
	return client.Target{
		Device:  api.Device(f.Device),
		Context: api.Context{Mandant: f.Mandant, Workplace: f.Workplace, User: f.User},
	}
}

// gatewayFlags is what every command needs that talks to one gateway.
type gatewayFlags struct {
	Target targetFlags `embed:"" group:"Gateway"`
	Broker brokerFlags `embed:"" group:"Broker"`
}

// connect reaches the broker and tells at once of a gateway that is known to be offline.
func (f *gatewayFlags) connect(ctx context.Context) (*client.Client, error) {
	if err := api.CheckName(f.Target.Device); err != nil {
		return nil, cli.Usagef("--device: %w", err)
	}
	c, err := f.Broker.dial(ctx)
	if err != nil {
		return nil, err
	}
	brief, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	device := api.Device(f.Target.Device)
	status, err := c.Status(brief, device)
	if err == nil && !status.Online {
		status.Online = comesBack(brief, c, device)
	}
	switch {
	case err != nil: // the ACL may hide it, so this is no reason to give up
		fmt.Fprintf(os.Stderr, "apdugatectl: the broker shows no status of %s; trying all the same\n", f.Target.Device)
	case !status.Online:
		c.Close()
		return nil, fmt.Errorf("the gateway %s is offline", f.Target.Device)
	}
	return c, nil
}

// comesBack gives a gateway that has only just lost its connection a second to make the next.
func comesBack(ctx context.Context, c *client.Client, device api.Device) bool {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	var back atomic.Bool
	_ = c.Watch(ctx, device, func(news client.News) { // without a watch it stays offline
		if news.Status != nil && news.Status.Online {
			back.Store(true)
			cancel()
		}
	})
	<-ctx.Done()
	return back.Load()
}

// aboutCAN tells a missing or wrong CAN from the other causes of 9003, which has only its message for that.
var aboutCAN = regexp.MustCompile(`\bCAN\b|"can"`)

// withHint adds what to do about the commonest errors of a call.
func (f *gatewayFlags) withHint(err error) error {
	switch {
	case errors.Is(err, client.ErrNotSealed):
		return cli.Hint(err, "nothing was sent in the clear; the gateway needs a [sealing] table,"+
			" and a valid certificate in its own name from --gateway-ca, with no key of --gateway-distrust")
	case errors.Is(err, scenario.CodeNotSealed) && !f.Broker.Seal.seals():
		return cli.Hint(err, "give --gateway-ca, with --cert and --key, to seal the requests")
	case errors.Is(err, scenario.CodeNotSealed):
		return cli.Hint(err, "a plain refusal proves nothing, not even that nothing ran; if it is the gateway's,"+
			" check that --cert is valid, from a CA in its sealing.client_ca, and not in its trust.distrust")
	case errors.Is(err, client.ErrNoReply):
		return cli.Hint(err, "check the gateway's name, that --client is the name the broker knows you by,"+
			" and that the inventory lets you reach it; a large reply on a slow line needs a longer --timeout")
	case errors.Is(err, scenario.CodeNotAdmitted):
		return cli.Hint(err, "the gateway needs an [[access]] block for this client;"+
			" --mandant and --workplace choose among several")
	case errors.Is(err, scenario.CodePACE) && strings.Contains(err.Error(), "extended length"):
		return cli.Hint(err, "use the card's contacts, or a contactless reader with extended length")
	case errors.Is(err, scenario.CodePACE) && aboutCAN.MatchString(err.Error()):
		return cli.Hint(err, "--can takes the six digits at the top right of the card")
	case errors.Is(err, scenario.CodeCardType):
		return cli.Hint(err, `the gateway's cards.types has to list it, or be ["any"]`)
	case errors.Is(err, scenario.CodeUnknownCA):
		return cli.Hint(err, "the gateway's trust.anchors must hold the CA of --signer-cert")
	case errors.Is(err, scenario.CodeDistrusted):
		return cli.Hint(err, "that key is in the gateway's trust.distrust;"+
			" a new certificate for the same key does not help")
	case errors.Is(err, scenario.CodeOCSPUnreachable):
		return cli.Hint(err, `for a development PKI, start "apdugatectl pki ocsp"`)
	}
	return err
}
