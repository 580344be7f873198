package cli

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"apdugate/agent/config"
)

// PendingNote returns the path of the file that stands in for a certificate between the two steps of enrol.
// It tells a certificate that is yet to come from one that has gone missing. apdugate.service knows it too.
func PendingNote(certificate string) string { return certificate + ".pending" }

// AwaitsCertificate reports whether a gateway stands between the two steps of enrol.
func AwaitsCertificate(cfg *config.Config) bool {
	_, noteErr := os.Stat(PendingNote(cfg.MQTT.Cert))
	_, err := os.Stat(cfg.MQTT.Cert)
	return cfg.MQTT.Cert != "" && noteErr == nil && errors.Is(err, fs.ErrNotExist)
}

// awaitEnrolment returns the configuration once the certificate is there, or nil if ctx ends first.
// It is for a unit that is older than this program, and would answer any exit with a restart.
func awaitEnrolment(ctx context.Context, path string, log *slog.Logger) (*config.Config, error) {
	const (
		state  = "this gateway waits for its certificate"
		advice = "have the request signed, and run: sudo apdugate enrol --cert FILE"
	)
	if os.Getenv("NOTIFY_SOCKET") == "" {
		return nil, Hint(errors.New(state), advice)
	}
	log.Info(state + "; " + advice)
	notify(daemon.SdNotifyReady + "\nSTATUS=" + state)
	defer notify("STATUS=")
	for {
		notify(daemon.SdNotifyWatchdog)
		select {
		case <-ctx.Done():
			return nil, nil
		case <-time.After(time.Second):
		}
		cfg, err := config.Load(path)
		if err != nil || !AwaitsCertificate(cfg) {
			return cfg, err
		}
	}
}
