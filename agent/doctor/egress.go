package doctor

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"apdugate/agent/control"
	"apdugate/agent/internal/egress"
)

const fixByConfiguring = "write proxy and proxy_password_file at the top of the configuration" + thenReload

// checkWayOut finds the route that the agent takes. It is nil if this process cannot take the same.
func (e *exam) checkWayOut() *egress.Route {
	c := e.check("way out")
	password, err := e.config.ReadProxyPassword()
	if err != nil {
		c.fail(err.Error(), "proxy_password_file has to name a file with the password that the agent can read")
		return nil
	}
	var variables egress.Variables
	if strings.TrimSpace(e.config.Proxy) == "" {
		var known bool
		if variables, known = e.proxyVariables(c); !known {
			return nil
		}
	}
	for _, name := range variables.Unreadable() {
		c.warn(name+" holds no proxy's URL, and is ignored", fixByConfiguring)
	}
	settings := egress.Settings{Proxy: e.config.Proxy, Password: password, Exempt: e.config.NoProxy}
	route, err := egress.New(settings, variables)
	if err != nil {
		c.fail(err.Error(), "correct proxy"+thenReload)
		return nil
	}
	return &route
}

// proxyVariables returns the agent's, since sudo drops the shell's, and a drop-in gives the service its own.
func (e *exam) proxyVariables(c check) (variables egress.Variables, known bool) {
	own := egress.Environment()
	if e.agent == nil || e.agent.Environment == nil {
		c.skip("going by this shell's proxy variables (" + variableNames(own) + "), as no agent tells its own")
		return own, true
	}
	public := egress.Variables(e.agent.Environment.ProxyVariables)
	variables = public
	if public.HaveLogin() {
		variables = variablesOf(e.agent.Environment)
	}
	switch {
	case !maps.Equal(variables.Public(), public):
		c.warn("doctor cannot read the proxy's login in the agent's variables, so the network is not checked",
			"run doctor with sudo, or "+fixByConfiguring)
		return nil, false
	case len(public) > 0 || len(own) > 0:
		c.pass("going by the agent's proxy variables (" + variableNames(public) + ")")
	}
	return variables, true
}

// variablesOf works for the agent's own user, which doctor becomes under sudo.
func variablesOf(agent *control.Environment) egress.Variables {
	entries, _ := os.ReadFile(fmt.Sprintf("/proc/%d/environ", agent.Process)) // the caller notices what is missing
	return egress.VariablesIn(strings.Split(string(entries), "\x00"))
}

func variableNames(variables egress.Variables) string {
	if len(variables) == 0 {
		return "none"
	}
	return strings.Join(slices.Sorted(maps.Keys(variables)), ", ")
}
