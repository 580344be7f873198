// Package settings reads the files that a configuration names, and holds what a reload replaces.
package settings

import (
	"errors"
	"fmt"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/agent/internal/egress"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/seal"
	"apdugate/agent/internal/sealing"
	"apdugate/agent/internal/updates"
	"apdugate/scenario/trust"
)

// Settings is a configuration with all that its files hold. It does not change.
type Settings struct {
	Config *config.Config
	Trust  trust.Config
	// Link says how to reach the broker and log in.
	Link    link.Options
	Updates updates.Settings
	// Sealing is nil while that is off.
	Sealing      *sealing.Credentials
	Certificates []api.Certificate
	ReadAt       time.Time
	// Files lets doctor see that one has changed since.
	Files []config.Stamp
}

// Read reads all or fails. configFile may be empty.
func Read(cfg *config.Config, configFile string) (*Settings, error) {
	s := &Settings{Config: cfg, Files: cfg.Stamps(configFile)}
	var err error
	if s.Trust, err = cfg.Trust.Read(); err != nil {
		return nil, err
	}
	route, err := readRoute(cfg)
	if err != nil {
		return nil, err
	}
	s.Trust.StateDir = cfg.StateDir
	s.Trust.Transport = egress.Transport{Route: route}
	if s.Link, err = readLink(cfg.MQTT, route); err != nil {
		return nil, err
	}
	if s.Sealing, err = s.readSealing(); err != nil {
		return nil, err
	}
	if s.Updates, err = updateSettings(cfg, route); err != nil {
		return nil, err
	}
	certificates, err := cfg.ReadCertificates()
	if err != nil {
		return nil, err
	}
	s.Certificates = firstToExpire(certificates)
	s.ReadAt = time.Now()
	return s, nil
}

func readRoute(cfg *config.Config) (egress.Route, error) {
	password, err := cfg.ReadProxyPassword()
	if err != nil {
		return egress.Route{}, err
	}
	proxy := egress.Settings{Proxy: cfg.Proxy, Password: password, Exempt: cfg.NoProxy}
	return egress.New(proxy, egress.Environment())
}

func readLink(m config.MQTT, route egress.Route) (link.Options, error) {
	options := link.Options{Route: route, Username: m.Username, ClientID: m.ClientID}
	var err error
	if options.Brokers, err = link.ParseBrokers(m.Brokers, m.AllowPlaintext); err != nil {
		return options, err
	}
	if options.TLS, err = m.ReadTLS(); err != nil {
		return options, err
	}
	options.Password, err = m.ReadPassword()
	return options, err
}

func (s *Settings) readSealing() (*sealing.Credentials, error) {
	if !s.Config.Sealing.IsOn() {
		return nil, nil
	}
	cas, err := s.Config.Sealing.ReadClientCAs()
	if err != nil {
		return nil, err
	}
	clients, err := seal.NewPeers(cas, s.Trust.Distrust, nil)
	if err != nil {
		return nil, fmt.Errorf("sealing.client_ca: %w", err)
	}
	if len(s.Link.TLS.Certificates) == 0 {
		return nil, errors.New("sealing.client_ca needs mqtt.cert and mqtt.key")
	}
	identity, err := seal.NewIdentity(s.Link.TLS.Certificates[0], s.Config.Device)
	if err != nil {
		return nil, fmt.Errorf("mqtt.cert cannot be the identity for [sealing]: %w", err)
	}
	return &sealing.Credentials{Identity: identity, Clients: clients}, nil
}
