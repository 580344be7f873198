package config

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"apdugate/drivers/seacl"
	"apdugate/scenario/text"
	"apdugate/scenario/trust"
)

// Defaults returns what holds for the keys that a file leaves out.
func Defaults() *Config {
	return &Config{
		StateDir: "/var/lib/apdugate", ControlSocket: "/run/apdugate/control.sock",
		Trust: Trust{OCSP: OCSPRequire, OCSPMaxAge: Duration{trust.DefaultOCSPMaxAge}},
		Cards: Cards{
			Types:          []CardType{EGK},
			Timeout:        Duration{10 * time.Second},
			SessionTimeout: Duration{120 * time.Second},
		},
		Control: Control{ReadGroups: []string{"adm"}, ActGroups: []string{"apdugate-admin"}},
		Update:  defaultUpdate(),

		Maintenance: Maintenance{IdleTimeout: Duration{2 * time.Minute}, LabLimit: Duration{time.Hour}},
		Metrics:     Metrics{Listen: "127.0.0.1:9464"},
	}
}

// Load reads and checks a configuration file. It does not open the files that it names.
func Load(path string) (*Config, error) {
	data, err := text.ReadFile(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, data)
}

// Parse is [Load] for content that is, or will be, at path.
func Parse(path string, data []byte) (*Config, error) {
	c := Defaults()
	if err := Decode(path, data, c); err != nil {
		return nil, err
	}
	if len(c.Readers) == 0 {
		c.Readers = []Reader{{Driver: PCSC}}
	}
	for i := range c.Readers {
		if r := &c.Readers[i]; strings.EqualFold(strings.TrimSpace(string(r.Driver)), string(SEACL)) {
			r.Listen = cmp.Or(r.Listen, seacl.DefaultAddress)
		}
	}
	isPasted := func(path *string) bool {
		return strings.Contains(*path, "\n") || strings.Contains(*path, "-----BEGIN")
	}
	if slices.ContainsFunc(c.paths(), isPasted) {
		return nil, fmt.Errorf("%s: a key or certificate stands where its file's path belongs", path)
	}
	if err := c.check(); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	folder, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	c.resolvePaths(folder)
	return c, nil
}

// IsBlank reports whether a file holds nothing but comments, as the package's does.
func IsBlank(data []byte) bool {
	for line := range strings.Lines(text.Decode(data)) {
		line = strings.TrimSpace(line)
		if line != "" && line[0] != '#' {
			return false
		}
	}
	return true
}

func (c *Config) paths() []*string {
	paths := []*string{&c.StateDir, &c.ControlSocket, &c.MQTT.CA, &c.MQTT.Cert, &c.MQTT.Key, &c.MQTT.PasswordFile}
	paths = append(paths, &c.ProxyPasswordFile)
	for _, list := range append(c.Trust.files(), c.Update.Keys, c.Sealing.ClientCA) {
		for i := range list {
			paths = append(paths, &list[i])
		}
	}
	for i := range c.Readers {
		paths = append(paths, &c.Readers[i].Image)
		if c.Readers[i].Bus == UART {
			paths = append(paths, &c.Readers[i].Port)
		}
	}
	return paths
}

func (c *Config) resolvePaths(folder string) {
	for _, path := range c.paths() {
		if *path != "" && !filepath.IsAbs(*path) {
			*path = filepath.Join(folder, *path)
		}
	}
}
