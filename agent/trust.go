package agent

import (
	"apdugate/agent/config"
	"apdugate/scenario/trust"
)

func (a *Agent) trustConfig(cfg *config.Config) (trust.Config, error) {
	return cfg.Trust.Read()
}
