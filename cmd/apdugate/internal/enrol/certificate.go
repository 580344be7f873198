package enrol

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"apdugate/agent/config"
	"apdugate/cmd/apdugate/internal/certfile"
	"apdugate/cmd/apdugate/internal/systemd"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
)

const nextAfterCertificate = "sudo systemctl restart apdugate && sudo apdugate doctor"

// TakeCertificate is the second step. It takes only a certificate for the gateway's own key and name.
func (e *Enrolment) TakeCertificate(ctx context.Context, path string) (Result, error) {
	cfg, err := config.Load(e.ConfigFile)
	if err == nil && cfg.MQTT.Cert == "" {
		err = errors.New("the configuration names no mqtt.cert")
	}
	if err != nil {
		return Result{}, cli.Usage(cli.Hint(err, "run apdugate enrol without --cert first"))
	}
	own, err := e.readOwnIdentity(path, cfg)
	if err != nil {
		return Result{}, err
	}
	// Sealing comes first, since an agent that waits for the certificate starts as soon as that is there.
	sealing, sealingFiles, err := e.settleSealing(ctx, cfg, own)
	if err != nil {
		return Result{}, err
	}
	written, err := e.write(ctx, []cli.File{publicFile(cfg.MQTT.Cert, certfile.Encode(own.Chain))})
	if err != nil {
		return Result{}, err
	}
	if err := e.endWait(ctx, cfg.MQTT.Cert); err != nil {
		return Result{}, err
	}
	written = append(written, sealingFiles...)
	return Result{Device: cfg.Device, Written: written, Next: nextAfterCertificate, Sealing: sealing}, nil
}

func (e *Enrolment) readOwnIdentity(path string, cfg *config.Config) (certs.Identity, error) {
	name, data, err := e.ReadInput(path)
	if err != nil {
		return certs.Identity{}, err
	}
	key, err := certs.ReadKeyFile(cfg.MQTT.Key)
	if err != nil {
		return certs.Identity{}, err
	}
	list, err := certfile.DecodeChain(path, data, e.Messages)
	if err != nil {
		return certs.Identity{}, err
	}
	chain := certs.ChainOf(key, list)
	if err := checkDeviceCertificate(chain, cfg.Device); err != nil {
		return certs.Identity{}, fmt.Errorf("%s: %w", name, err)
	}
	return certs.Identity{Chain: chain, Key: key}, nil
}

// checkDeviceCertificate lets one pass that is not valid yet, since a new Pi's clock is often behind.
func checkDeviceCertificate(chain []*x509.Certificate, device string) error {
	if len(chain) == 0 {
		return errors.New("this certificate is for another key; have this gateway's own request signed")
	}
	switch cert := chain[0]; {
	case certs.Name(cert) != device:
		return fmt.Errorf("this certificate names %.64q, and the broker's ACL would want %q", certs.Name(cert), device)
	case time.Now().After(cert.NotAfter):
		return fmt.Errorf("this certificate expired on %s", cert.NotAfter.Format(time.DateOnly))
	}
	return nil
}

func (e *Enrolment) lacksCertificate() bool {
	_, err := os.Stat(e.path(certName))
	return errors.Is(err, fs.ErrNotExist)
}

// pendingNote keeps the service off until the second step. Only its presence counts.
func pendingNote(certificate string) cli.File {
	const content = "# The gateway stays off until: sudo apdugate enrol --cert FILE\n"
	return publicFile(cli.PendingNote(certificate), []byte(content))
}

// endWait removes the note, and starts a service that has stayed off because of it.
func (e *Enrolment) endWait(ctx context.Context, certificate string) error {
	err := os.Remove(cli.PendingNote(certificate))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil || e.ConfigFile != config.DefaultPath {
		return err
	}
	if _, err := e.Systemctl(ctx, "is-enabled", "--quiet", systemd.GatewayUnit); err == nil {
		_, _ = e.Systemctl(ctx, "start", "--no-block", systemd.GatewayUnit) // Result.Next shows any failure
	}
	return nil
}
