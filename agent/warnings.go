package agent

import (
	"fmt"
	"net"

	"apdugate/agent/config"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/reach"
)

// warnings takes the way to name a rule, which depends on who reads them.
func (a *Agent) warnings(nameRule func(reach.Gap) string) []string {
	cfg := a.settings.Load().config
	warnings := a.faults()
	for _, gap := range reach.Gaps(cfg.Access, a.hardware.readerNames()) {
		warnings = append(warnings, nameRule(gap)+"; "+gap.Advice)
	}
	if dark := a.lightsWarning(); dark != "" {
		warnings = append(warnings, dark)
	}
	warnings = append(warnings, a.verifier.Warnings()...)
	if cfg.Trust.OCSP == config.OCSPOff {
		warnings = append(warnings, "OCSP is off: a revoked signer is still accepted")
	}
	if cfg.Maintenance.Enabled {
		warnings = append(warnings, "maintenance is on: local users can send unsigned commands")
	}
	for _, reader := range cfg.Readers {
		if host, _, err := net.SplitHostPort(reader.Listen); err == nil && !link.OnLoopback(host) {
			warnings = append(warnings, "the reader "+reader.Name+
				" listens on the network: anyone there can pose as a card, and read its commands")
		}
	}
	return warnings
}

// faults lists the drivers, readers and cards that do not work.
func (a *Agent) faults() []string {
	faults := a.hardware.faultTexts()
	for _, reader := range a.readers() {
		switch {
		case reader.Fault != "":
			faults = append(faults, fmt.Sprintf("%s: %s", reader.Name, reader.Fault))
		case reader.Card != nil && reader.Card.Fault != "":
			faults = append(faults, fmt.Sprintf("%s: %s", reader.Name, reader.Card.Fault))
		}
	}
	return faults
}
