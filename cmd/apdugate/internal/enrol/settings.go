package enrol

import (
	"encoding/json"
	"slices"

	"apdugate/agent/config"
)

var usualPorts = map[config.Bus]string{config.SPI: "SPI0.0", config.I2C: "I2C1", config.UART: "/dev/ttyAMA0"}

// settings is all that goes into the configuration.
type settings struct {
	options Options
	network networkSettings
	limits  trustLimits
	sealing sealingSettings
}

// encode leaves out all defaults, so that the file stays short.
func (s *settings) encode() []byte {
	file := &tomlFile{}
	file.writeLine("# /usr/share/doc/apdugate/configuration.md has every key. Paths start at this folder.")
	s.writeTopLevel(file)
	s.writeMQTT(file)
	s.writeTrust(file)
	s.writeUpdate(file)
	s.writeReader(file)
	s.sealing.write(file)
	s.writeAccess(file)
	return file.content
}

func (s *settings) writeTopLevel(file *tomlFile) {
	file.set("device", s.options.Device)
	file.setUnlessEmpty("proxy", s.network.Proxy)
	file.setUnlessEmpty("proxy_password_file", s.network.ProxyPasswordFile)
	file.setListUnlessEmpty("no_proxy", s.network.NoProxy)
}

func (s *settings) writeMQTT(file *tomlFile) {
	file.startSection("[mqtt]")
	file.setList("brokers", s.options.Brokers...)
	if s.options.CAFile != "" {
		file.set("ca", brokerCAName)
	}
	file.set("cert", certName)
	file.set("key", keyName)
	file.setListUnlessEmpty("alpn", s.network.MQTT.ALPN)
}

func (s *settings) writeTrust(file *tomlFile) {
	file.startSection("[trust]")
	file.setList("anchors", anchorsName)
	file.setListUnlessEmpty("distrust", s.limits.Distrust)
	file.setListUnlessEmpty("policies", s.limits.Policies)
	file.setListUnlessEmpty("roles", s.limits.Roles)
	file.setUnlessEmpty("ocsp_max_age", s.limits.OCSPMaxAge)
}

func (s *settings) writeUpdate(file *tomlFile) {
	if s.options.ReleaseKeyFile == "" {
		return
	}
	file.startSection("[update]")
	file.setList("keys", releaseKeyName)
}

func (s *settings) writeReader(file *tomlFile) {
	bus := s.options.PN532Bus
	if bus == "" {
		return
	}
	file.startSection("[[reader]]")
	file.set("driver", string(config.PN532))
	file.set("name", "front")
	file.set("bus", bus)
	file.set("port", usualPorts[config.Bus(bus)])
}

func (s *settings) writeAccess(file *tomlFile) {
	for _, client := range s.options.Clients {
		file.startSection("[[access]]")
		file.set("client", client)
		file.set("mandant", s.options.Mandant)
		file.setList("workplaces", s.options.Workplace)
		if slices.Contains(s.sealing.sealedClients, client) {
			file.writeLine("sealed = true")
		}
	}
}

// tomlFile quotes its values as JSON, whose strings and lists are TOML's too.
type tomlFile struct{ content []byte }

func (f *tomlFile) writeLine(line string) { f.content = append(f.content, line+"\n"...) }

func (f *tomlFile) startSection(header string) { f.writeLine("\n" + header) }

func (f *tomlFile) set(key, value string) {
	quoted, _ := json.Marshal(value) // a string cannot fail
	f.writeLine(key + " = " + string(quoted))
}

func (f *tomlFile) setList(key string, values ...string) {
	quoted, _ := json.Marshal(values) // strings cannot fail
	f.writeLine(key + " = " + string(quoted))
}

func (f *tomlFile) setUnlessEmpty(key, value string) {
	if value != "" {
		f.set(key, value)
	}
}

func (f *tomlFile) setListUnlessEmpty(key string, values []string) {
	if len(values) > 0 {
		f.setList(key, values...)
	}
}
