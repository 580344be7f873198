package config

import (
	"crypto/x509"
	"errors"
	"fmt"

	"apdugate/scenario/certs"
)

// Sealing says whose sealed requests to take. The gateway's own identity is that of [MQTT].
type Sealing struct {
	ClientCA []string `toml:"client_ca"`
}

// IsOn reports whether the gateway offers a sealing key.
func (s Sealing) IsOn() bool { return len(s.ClientCA) > 0 }

// ReadClientCAs opens the files of the clients' CAs.
func (s Sealing) ReadClientCAs() ([]*x509.Certificate, error) {
	cas, err := ReadAnchors(certs.Default(), s.ClientCA...)
	return cas, under("sealing.client_ca", err)
}

func (c *Config) checkSealing() error {
	if c.Sealing.IsOn() && c.MQTT.Cert == "" {
		return errors.New("sealing.client_ca needs mqtt.cert and mqtt.key, which are the gateway's identity")
	}
	for i, rule := range c.Access {
		if rule.Sealed && !c.Sealing.IsOn() {
			return fmt.Errorf("[[access]] %d: sealed = true needs client_ca under [sealing]", i+1)
		}
	}
	return nil
}
