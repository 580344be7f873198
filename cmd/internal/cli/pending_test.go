package cli

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestUnderAnOlderUnitItWaitsForTheCertificate(t *testing.T) {
	folder := t.TempDir()
	t.Setenv("NOTIFY_SOCKET", filepath.Join(folder, "notify"))
	write := func(name, content string) {
		if err := os.WriteFile(filepath.Join(folder, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	write("config.toml", `device = "gw"
		mqtt = {brokers = ["mqtts://localhost"], cert = "device.pem", key = "device.key"}
		trust.anchors = ["ca.pem"]
		access = [{client = "c", mandant = "m", workplaces = ["w"]}]`)
	write(PendingNote("device.pem"), "")
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		done := make(chan error, 1)
		go func() {
			_, err := awaitEnrolment(t.Context(), filepath.Join(folder, "config.toml"), slog.New(slog.NewTextHandler(&log, nil)))
			done <- err
		}()
		time.Sleep(time.Minute)
		synctest.Wait()
		if len(done) > 0 || strings.Count(log.String(), "waits for its certificate") != 1 {
			t.Fatalf("it has returned, or logged %q", log.String())
		}
		write("device.pem", "")
		if err := <-done; err != nil {
			t.Fatal(err)
		}
	})
}
