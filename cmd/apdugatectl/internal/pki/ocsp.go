package pki

import (
	"context"
	"errors"
	"math/big"
	"net"
	"net/http"
	"time"

	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/devpki"
)

const requestTimeout = 10 * time.Second

// Responder answers about the signers. It reads the index for each request, so that a revocation shows at once.
func (f Folder) Responder() (*devpki.Responder, error) {
	if _, err := f.readIndex(); err != nil {
		return nil, err
	}
	ca, err := devpki.Load(f.Path(SignerCA))
	if err != nil {
		return nil, err
	}
	return &devpki.Responder{CA: ca, Lookup: f.lookUpSigner}, nil
}

func (f Folder) lookUpSigner(serial *big.Int) (devpki.Standing, error) {
	index, err := f.readIndex()
	if err != nil {
		return devpki.Standing{}, err
	}
	return index.standing(serial), nil
}

// Staple returns an OCSP response about a signer, as DER.
func (f Folder) Staple(signer string) ([]byte, error) {
	responder, err := f.Responder()
	if err != nil {
		return nil, err
	}
	chain, err := certs.ReadFiles(f.Path(signer) + ".pem")
	if err != nil {
		return nil, cli.Usage(err)
	}
	return responder.Answer(chain[0].SerialNumber)
}

// ServeOCSP answers until ctx ends, and closes the listener.
func ServeOCSP(ctx context.Context, listener net.Listener, responder *devpki.Responder) error {
	server := &http.Server{Handler: responder, ReadTimeout: requestTimeout, WriteTimeout: requestTimeout}
	stop := context.AfterFunc(ctx, func() { server.Close() })
	defer stop()
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
