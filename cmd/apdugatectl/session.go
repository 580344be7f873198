package main

import (
	"context"
	"time"

	"apdugate/agent/client"
)

// closeTimeout bounds freeing the card after a failure or an interrupt.
const closeTimeout = 3 * time.Second

// sessionFlags is what every command needs that runs scenarios.
type sessionFlags struct {
	Card    string       `placeholder:"HANDLE" help:"The card, where several are within reach. \"apdugatectl cards\" lists them."`
	Signer  signerFlags  `embed:"" group:"Signer"`
	Gateway gatewayFlags `embed:""`
}

// with opens a session for use, and ends it if use has not.
func (f *sessionFlags) with(ctx context.Context, options client.SessionOptions, use func(*client.Session) error) error {
	signer, err := f.Signer.load()
	if err != nil {
		return err
	}
	connection, err := f.Gateway.connect(ctx)
	if err != nil {
		return err
	}
	defer connection.Close()
	target := f.Gateway.Target.target()
	target.CardHandle = f.Card
	var session *client.Session
	if f.Signer.JWT {
		session, err = connection.Start(ctx, target, signer, options)
	} else {
		session, err = connection.Open(ctx, target, signer, options)
	}
	if err != nil {
		return f.Gateway.withHint(err)
	}
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), closeTimeout)
		defer cancel()
		_ = session.Close(ctx) // the timer does it otherwise
	}()
	return f.Gateway.withHint(use(session))
}
