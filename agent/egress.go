package agent

import (
	"os"

	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/agent/internal/egress"
)

func readRoute(cfg *config.Config) (egress.Route, error) {
	password, err := cfg.ReadProxyPassword()
	if err != nil {
		return egress.Route{}, err
	}
	return egress.New(egress.Settings{Proxy: cfg.Proxy, Password: password, Exempt: cfg.NoProxy}, egress.Environment())
}

// describeEnvironment lets doctor go the agent's way out, whatever variables its own shell has.
func describeEnvironment() *control.Environment {
	return &control.Environment{Process: os.Getpid(), ProxyVariables: egress.Environment().Public()}
}
