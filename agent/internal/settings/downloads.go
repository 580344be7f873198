package settings

import (
	"crypto/x509"
	"net/http"

	"apdugate/agent/config"
	"apdugate/agent/internal/egress"
	"apdugate/agent/internal/updates"
	"apdugate/scenario/certs"
)

func updateSettings(cfg *config.Config, route egress.Route) (updates.Settings, error) {
	keys, err := cfg.Update.ReadKeys()
	// The roots are loaded for each download, since they take more memory than an idle gateway.
	transport := egress.Transport{Route: route, Roots: func() *x509.CertPool { return downloadRoots(cfg.MQTT.CA) }}
	return updates.Settings{Keys: keys, Timing: cfg.Update.Timing(), Client: &http.Client{Transport: transport}}, err
}

// downloadRoots has the broker's CA vouch for a download's server, beside the system's roots.
func downloadRoots(brokerCA string) *x509.CertPool {
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	own, _ := certs.Default().For(certs.ServerCA).ReadFiles(brokerCA) // there may be none
	for _, cert := range own {
		roots.AddCert(cert)
	}
	return roots
}
