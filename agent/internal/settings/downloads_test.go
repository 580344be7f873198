package settings

import (
	"encoding/pem"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"

	"apdugate/agent/config"
	"apdugate/agent/internal/egress"
)

func TestDownloadsTrustTheBrokersCAAndNoStranger(t *testing.T) {
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	ca := filepath.Join(t.TempDir(), "ca.pem")
	block := &pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}
	if err := os.WriteFile(ca, pem.EncodeToMemory(block), 0o600); err != nil {
		t.Fatal(err)
	}
	for brokerCA, trusted := range map[string]bool{ca: true, "": false} {
		cfg := config.Defaults()
		cfg.MQTT.CA = brokerCA
		settings, err := updateSettings(cfg, egress.Route{})
		if err != nil {
			t.Fatal(err)
		}
		response, err := settings.Client.Get(server.URL)
		if err == nil {
			response.Body.Close()
		}
		if (err == nil) != trusted {
			t.Errorf("with mqtt.ca %q: got %v", brokerCA, err)
		}
	}
}
