package agent

import (
	"apdugate/agent/config"
	"apdugate/scenario/trust"
)

func (a *Agent) trustConfig(cfg *config.Config) (trust.Config, error) {
	trusted, err := cfg.Trust.Read()
	trusted.StateDir = cfg.StateDir
	trusted.Notify = func(message string) {
		a.log.Warn(message)
		a.refreshStatus()
	}
	return trusted, err
}
