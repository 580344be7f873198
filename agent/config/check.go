package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"apdugate/drivers/pn532"

	"apdugate/agent/api"
	"apdugate/agent/internal/link"
)

func (c *Config) check() error {
	// The other checks compare these words.
	if err := c.settleWords(); err != nil {
		return err
	}
	checks := []func() error{
		func() error { return checkName("device", c.Device) },
		c.MQTT.check,
		c.Trust.check,
		c.Cards.check,
		c.Update.check,
		c.checkReaders,
		c.checkAccess,
		c.checkSealing,
		c.Maintenance.check,
		func() error { return checkAddress("metrics.listen", c.Metrics.Listen) },
		c.checkPins,
		c.checkProxy,
	}
	for _, check := range checks {
		if err := check(); err != nil {
			return err
		}
	}
	return nil
}

func (m Maintenance) check() error {
	if err := m.IdleTimeout.within("maintenance.idle_timeout", time.Second, time.Hour); err != nil {
		return err
	}
	return m.LabLimit.within("maintenance.lab_limit", time.Second, 24*time.Hour)
}

func checkAddress(key, address string) error {
	if _, port, _ := net.SplitHostPort(address); port == "" || strings.Trim(port, "0123456789") != "" {
		return fmt.Errorf(`%s: %q is not an address and a port, as in "127.0.0.1:9464"`, key, address)
	}
	return nil
}

func (c *Config) checkPins() error {
	pins := []string{c.LEDs.Ready, c.LEDs.Busy, c.LEDs.Fault}
	for _, r := range c.Readers {
		pins = append(pins, r.ResetPin, r.IRQPin, r.CSPin)
	}
	for i, pin := range pins {
		if slices.ContainsFunc(pins[:i], func(earlier string) bool { return pn532.SamePin(earlier, pin) }) {
			return fmt.Errorf("the pin %s is used twice", pin)
		}
	}
	return nil
}

// settleWords checks the keys that take one of a few words, and gives each word its usual spelling.
func (c *Config) settleWords() error {
	if err := choose("trust.ocsp", &c.Trust.OCSP, OCSPRequire, OCSPOff); err != nil {
		return err
	}
	for i := range c.Cards.Types {
		if err := choose("cards.types", &c.Cards.Types[i], EGK, HBA, SMCB, AnyCard); err != nil {
			return err
		}
	}
	for i := range c.Readers {
		if err := c.Readers[i].settleWords(fmt.Sprintf("[[reader]] %d: ", i+1)); err != nil {
			return err
		}
	}
	return nil
}

func (r *Reader) settleWords(block string) error {
	if r.Driver != "" {
		if err := choose(block+"driver", &r.Driver, PCSC, PN532, SEACL, Sim); err != nil {
			return err
		}
	}
	if r.Bus != "" {
		return choose(block+"bus", &r.Bus, SPI, I2C, UART)
	}
	return nil
}

func choose[T ~string](key string, word *T, choices ...T) error {
	for _, choice := range choices {
		if strings.EqualFold(strings.TrimSpace(string(*word)), string(choice)) {
			*word = choice
			return nil
		}
	}
	return fmt.Errorf("%s: %q is not one of %q", key, *word, choices)
}

func checkName(key, name string) error {
	if name == "" {
		return fmt.Errorf("%s is required", key)
	}
	return under(key, api.CheckName(name))
}

// under puts the key before an error, if there is one.
func under(key string, err error) error {
	if err != nil {
		return fmt.Errorf("%s: %w", key, err)
	}
	return nil
}

func (m MQTT) check() error {
	switch {
	case len(m.Brokers) == 0:
		return errors.New("mqtt.brokers is required")
	case (m.Cert == "") != (m.Key == ""):
		return errors.New("mqtt.cert and mqtt.key go together")
	case m.PasswordFile != "" && m.Username == "":
		return errors.New("mqtt.password_file needs mqtt.username")
	}
	if _, err := link.ParseBrokers(m.Brokers, m.AllowPlaintext); err != nil {
		return under("mqtt.brokers", err)
	}
	return under("mqtt.alpn", link.CheckALPN(m.ALPN))
}

// CheckBroker checks one URL of mqtt.brokers, with plain text not allowed.
func CheckBroker(address string) error { return MQTT{Brokers: []string{address}}.check() }

func (c Cards) check() error {
	if len(c.Types) == 0 {
		return errors.New(`cards.types is empty; write ["any"] to admit every card`)
	}
	if err := c.Timeout.within("cards.timeout", 10*time.Millisecond, 10*time.Minute); err != nil {
		return err
	}
	return c.SessionTimeout.within("cards.session_timeout", 10*time.Second, 180*time.Second)
}

func (d Duration) within(key string, least, most time.Duration) error {
	if d.Duration < least || d.Duration > most {
		return fmt.Errorf("%s is %v; it must be from %v to %v", key, d.Duration, least, most)
	}
	return nil
}

func (c *Config) checkReaders() error {
	for i, r := range c.Readers {
		err := r.check()
		for _, earlier := range c.Readers[:i] {
			mustDiffer := map[string][2]string{
				"name":    {r.Name, earlier.Name},
				"port":    {r.Port, earlier.Port},
				"address": {r.Listen, earlier.Listen},
			}
			for key, values := range mustDiffer {
				if values[0] != "" && values[0] == values[1] {
					err = fmt.Errorf("the %s %q is taken", key, values[0])
				}
			}
		}
		if err != nil {
			return fmt.Errorf("[[reader]] %d: %w", i+1, err)
		}
	}
	return nil
}

func (r Reader) check() error {
	switch r.Driver {
	case PCSC:
		if r != (Reader{Driver: PCSC, Match: r.Match}) {
			return errors.New(`the driver "pcsc" takes only match; its readers have names of their own`)
		}
		return nil
	case PN532:
		if r.Match != "" || r.Image != "" || r.Listen != "" || r.Bus == "" || r.Port == "" {
			return errors.New(`the driver "pn532" takes name, bus and port, ` +
				`and optionally reset_pin, irq_pin and cs_pin`)
		}
		if r.CSPin != "" && pn532.Bus(r.Bus) != pn532.SPI {
			return errors.New(`cs_pin is only for the bus "spi"`)
		}
	case SEACL:
		if r != (Reader{Driver: SEACL, Name: r.Name, Listen: r.Listen}) {
			return errors.New(`the driver "seacl" takes name, and optionally listen`)
		} else if err := checkAddress("listen", r.Listen); err != nil {
			return err
		}
	case Sim:
		if r != (Reader{Driver: Sim, Name: r.Name, Image: r.Image}) {
			return errors.New(`the driver "sim" takes name, and optionally image`)
		}
	default:
		return errors.New("driver is required")
	}
	if r.Name == "" {
		return errors.New("name is required")
	}
	return nil
}

func (c *Config) checkAccess() error {
	if len(c.Access) == 0 {
		return errors.New("at least one [[access]] block is required: no client is admitted by default")
	}
	for i, a := range c.Access {
		err := checkName("client", a.Client)
		if a.Mandant == "" || len(a.Workplaces) == 0 || slices.Contains(a.Workplaces, "") {
			err = cmp.Or(err, errors.New("mandant and workplaces are required"))
		}
		if err != nil {
			return fmt.Errorf("[[access]] %d: %w", i+1, err)
		}
	}
	return nil
}
