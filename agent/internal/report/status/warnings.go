package status

import (
	"net"

	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/agent/internal/link"
	"apdugate/agent/internal/reach"
)

// LocalWarnings may name clients, which the public ones do not.
func (s *Status) LocalWarnings() []string { return s.warnings(reach.Gap.CauseWithClient) }

// warnings takes the way to name a rule, which depends on who reads them.
func (s *Status) warnings(nameRule func(reach.Gap) string) []string {
	cfg := s.parts.Settings.Current().Config
	warnings := s.faults(s.readers())
	for _, gap := range reach.Gaps(cfg.Access, s.parts.Readers.Names()) {
		warnings = append(warnings, nameRule(gap)+"; "+gap.Advice)
	}
	if lights := s.lights.Load(); lights != nil && lights.Warning != "" {
		warnings = append(warnings, lights.Warning)
	}
	warnings = append(warnings, s.parts.Trust.Warnings()...)
	return append(warnings, riskySettings(cfg)...)
}

func riskySettings(cfg *config.Config) (warnings []string) {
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
func (s *Status) faults(readers []control.Reader) []string {
	faults := s.parts.Readers.DriverFaults()
	for _, reader := range readers {
		switch {
		case reader.Fault != "":
			faults = append(faults, reader.Name+": "+reader.Fault)
		case reader.Card != nil && reader.Card.Fault != "":
			faults = append(faults, reader.Name+": "+reader.Card.Fault)
		}
	}
	return faults
}
