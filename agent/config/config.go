// Package config reads a gateway's configuration. docs/configuration.md is the reference.
package config

import (
	"crypto/x509"
	"fmt"
	"strings"
	"time"

	"apdugate/drivers/pn532"
)

// DefaultPath is where a gateway looks for its configuration.
const DefaultPath = "/etc/apdugate/config.toml"

// Config is a configuration file, with defaults filled in and paths made absolute.
type Config struct {
	Device        string      `toml:"device"`
	StateDir      string      `toml:"state_dir"`
	ControlSocket string      `toml:"control_socket"`
	MQTT          MQTT        `toml:"mqtt"`
	Trust         Trust       `toml:"trust"`
	Cards         Cards       `toml:"cards"`
	Readers       []Reader    `toml:"reader"`
	Maintenance   Maintenance `toml:"maintenance"`
	Control       Control     `toml:"control"`
	Update        Update      `toml:"update"`
	LEDs          LEDs        `toml:"leds"`
	Metrics       Metrics     `toml:"metrics"`
	Access        []Access    `toml:"access"`
}

// MQTT says how to reach the broker.
type MQTT struct {
	Brokers        []string `toml:"brokers"`
	CA             string   `toml:"ca"`
	Cert           string   `toml:"cert"`
	Key            string   `toml:"key"`
	Username       string   `toml:"username"`
	PasswordFile   string   `toml:"password_file"`
	ClientID       string   `toml:"client_id"`
	AllowPlaintext bool     `toml:"allow_plaintext"`
}

// Trust says whose scenarios to run.
type Trust struct {
	Anchors        []string `toml:"anchors"`
	Intermediates  []string `toml:"intermediates"`
	Policies       []OID    `toml:"policies"`
	Roles          []OID    `toml:"roles"`
	OCSP           OCSPMode `toml:"ocsp"`
	OCSPURL        string   `toml:"ocsp_url"`
	OCSPResponders []string `toml:"ocsp_responders"`
	OCSPMaxAge     Duration `toml:"ocsp_max_age"`
}

// Cards says which cards to serve and how long to wait.
type Cards struct {
	Types          []CardType `toml:"types"`
	Timeout        Duration   `toml:"timeout"`
	SessionTimeout Duration   `toml:"session_timeout"`
}

// Reader is one [[reader]] block. Each driver has its own keys.
type Reader struct {
	Driver Driver `toml:"driver"`
	Match  string `toml:"match"`

	Name     string `toml:"name"`
	Bus      Bus    `toml:"bus"`
	Port     string `toml:"port"`
	ResetPin string `toml:"reset_pin"`
	IRQPin   string `toml:"irq_pin"`
	CSPin    string `toml:"cs_pin"`

	Listen string `toml:"listen"`
	Image  string `toml:"image"`
}

// PN532 returns the block as that driver takes it.
func (r Reader) PN532() pn532.Config {
	return pn532.Config{
		Name: r.Name, Bus: pn532.Bus(r.Bus), Port: r.Port,
		ResetPin: r.ResetPin, IRQPin: r.IRQPin, CSPin: r.CSPin,
	}
}

// Maintenance admits unsigned local commands.
type Maintenance struct {
	Enabled     bool     `toml:"enabled"`
	IdleTimeout Duration `toml:"idle_timeout"`
	LabLimit    Duration `toml:"lab_limit"`
}

// LEDs names their GPIO pins. Each is optional.
type LEDs struct {
	Ready string `toml:"ready"`
	Busy  string `toml:"busy"`
	Fault string `toml:"fault"`
}

// Metrics is for Prometheus.
type Metrics struct {
	Enabled bool   `toml:"enabled"`
	Listen  string `toml:"listen"`
}

// Control says who, beside root, may use the control socket.
type Control struct {
	ReadGroups []string `toml:"read_groups"`
	ActGroups  []string `toml:"act_groups"`
}

// Access admits a client for one mandant.
type Access struct {
	Client     string   `toml:"client"`
	Mandant    string   `toml:"mandant"`
	Workplaces []string `toml:"workplaces"`
	// Readers holds whole names, in which * stands for any text. Empty reaches all.
	Readers []string `toml:"readers"`
}

type (
	// OCSPMode says whether revocation is checked.
	OCSPMode string
	// CardType is a kind of card to serve.
	CardType string
	// Driver is a kind of reader.
	Driver string
	// Bus is how a PN532 is wired.
	Bus string
)

// The words for them, which a file may spell in any letter case.
const (
	OCSPRequire OCSPMode = "require"
	OCSPOff     OCSPMode = "off"

	EGK     CardType = "eGK"
	HBA     CardType = "HBA"
	SMCB    CardType = "SMC-B"
	AnyCard CardType = "any"

	PCSC  Driver = "pcsc"
	PN532 Driver = "pn532"
	SEACL Driver = "seacl"
	Sim   Driver = "sim"

	SPI  Bus = "spi"
	I2C  Bus = "i2c"
	UART Bus = "uart"
)

// Duration is written with its unit, as in "10s". It is a struct so that a bare
// number is not taken for nanoseconds.
type Duration struct{ time.Duration }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (d *Duration) UnmarshalText(written []byte) (err error) {
	if d.Duration, err = time.ParseDuration(strings.ToLower(strings.ReplaceAll(string(written), " ", ""))); err != nil {
		return notADuration(written)
	}
	return nil
}

// MarshalText implements [encoding.TextMarshaler].
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

type notADuration string

func (e notADuration) Error() string {
	return fmt.Sprintf(`%q is not a duration such as "10s" or "1h"`, string(e))
}

// OID is written with dots.
type OID struct{ x509.OID }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (o *OID) UnmarshalText(written []byte) (err error) {
	if o.OID, err = x509.ParseOID(strings.TrimSpace(string(written))); err != nil {
		return fmt.Errorf(`%q is not an OID such as "1.2.276.0.76.4.293"`, written)
	}
	return nil
}
