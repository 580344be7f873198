// Package settings reads the files that a configuration names, and holds what a reload replaces.
package settings

import (
	"time"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/agent/internal/egress"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/updates"
	"apdugate/scenario/trust"
)

// Settings is a configuration with all that its files hold. It does not change.
type Settings struct {
	Config *config.Config
	Trust  trust.Config
	// Link says how to reach the broker and log in.
	Link         link.Options
	Updates      updates.Settings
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
