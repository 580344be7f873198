package agent

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"os"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/agent/internal/egress"
	"apdugate/agent/internal/link"
)

func (a *Agent) linkOptions(m config.MQTT, route egress.Route, certificates []api.Certificate) (link.Options, error) {
	brokers, brokerErr := link.ParseBrokers(m.Brokers, m.AllowPlaintext)
	tlsConfig, tlsErr := m.ReadTLS()
	password, passwordErr := m.ReadPassword()
	will := a.statusMessage(api.Status{Readers: []api.Reader{}, Certificates: certificates})
	return link.Options{
		Brokers: brokers, Route: route, TLS: tlsConfig,
		Username: m.Username, Password: password, ClientID: cmp.Or(m.ClientID, a.clientID()),
		Will: &will, Filter: a.device.Request(api.AnyClient), Receive: a.receive,
	}, cmp.Or(brokerErr, tlsErr, passwordErr)
}

// clientID stays the same across restarts, so that a new connection replaces a
// dead one before that one's will can call us offline. It cannot be guessed,
// because whoever connects under it throws us off the broker.
func (a *Agent) clientID() string {
	secret, err := os.ReadFile("/etc/machine-id")
	if err != nil || len(secret) < 32 {
		secret = []byte(a.bootID)
	}
	sum := sha256.Sum256(append(secret, "apdugate client id "+a.device...))
	return link.ClientID(string(a.device), hex.EncodeToString(sum[:8]))
}
