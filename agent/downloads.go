package agent

import (
	"crypto/tls"
	"crypto/x509"
	"net/http"

	"apdugate/agent/config"
	"apdugate/agent/internal/updates"
	"apdugate/scenario/certs"
)

func updateSettings(cfg *config.Config) (updates.Settings, error) {
	keys, err := cfg.Update.ReadKeys()
	return updates.Settings{Keys: keys, Timing: cfg.Update.Timing(), Client: &http.Client{Transport: downloadTransport(cfg.MQTT.CA)}}, err
}

// downloadTransport names the broker's CA, which vouches for a download's server beside the system's roots.
type downloadTransport string

// RoundTrip loads the roots only now, since they take more memory than an idle gateway.
func (ca downloadTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	own, _ := certs.ReadFiles(string(ca)) // there may be none
	for _, cert := range own {
		roots.AddCert(cert)
	}
	return (&http.Transport{
		Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true, DisableCompression: true,
		TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
	}).RoundTrip(request)
}
