// Package config reads a gateway's configuration. docs/configuration.md is the reference.
package config

import (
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
	Sealing       Sealing     `toml:"sealing"`

	// Proxy is the way out to brokers, OCSP responders and downloads. Empty leaves it to the usual variables.
	Proxy             string `toml:"proxy"`
	ProxyPasswordFile string `toml:"proxy_password_file"`
	// NoProxy lists the hosts that are reached directly all the same.
	NoProxy []string `toml:"no_proxy"`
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
	ALPN           []string `toml:"alpn"`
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
	// Sealed refuses the client's plain requests, under this block and any other.
	Sealed bool `toml:"sealed"`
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
