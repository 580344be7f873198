package egress

import (
	"cmp"
	"maps"
	"os"
	"slices"
	"strings"
)

const (
	httpProxy  = "HTTP_PROXY"
	httpsProxy = "HTTPS_PROXY"
	allProxy   = "ALL_PROXY"
	noProxy    = "NO_PROXY"

	// removed stands for a login, and unreadable for a whole value, in [Variables.Public].
	removed    = "REMOVED@"
	unreadable = "unreadable://"
)

// Variables holds the usual proxy variables that are set, by their names in upper case.
type Variables map[string]string

// Environment returns this process's variables.
func Environment() Variables { return VariablesIn(os.Environ()) }

// VariablesIn picks them from NAME=value entries. Lower case wins, as in curl and wget.
func VariablesIn(entries []string) Variables {
	all := map[string]string{}
	for _, entry := range entries {
		name, value, _ := strings.Cut(entry, "=")
		all[name] = strings.TrimSpace(value)
	}
	variables := Variables{}
	for _, name := range []string{httpProxy, httpsProxy, allProxy, noProxy} {
		if value := cmp.Or(all[strings.ToLower(name)], all[name]); value != "" {
			variables[name] = value
		}
	}
	return variables
}

// proxies leaves out what cannot be read, so that a stray variable stops nothing.
func (v Variables) proxies() map[string]*proxy {
	proxies := map[string]*proxy{}
	for name, value := range v {
		if parsed, _, err := parseProxy(value); err == nil && name != noProxy {
			parsed.source = name
			proxies[name] = parsed
		}
	}
	return proxies
}

// Unreadable names the variables that are ignored because they hold no proxy's URL.
func (v Variables) Unreadable() []string {
	proxies := v.proxies()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(v)), func(name string) bool {
		return name == noProxy || proxies[name] != nil
	})
}

// HaveLogin reports whether a proxy comes with a user name.
func (v Variables) HaveLogin() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(v.proxies())), func(p *proxy) bool { return p.login != nil })
}

// Public returns the variables without user names and passwords. They choose the same ways.
func (v Variables) Public() Variables {
	public := Variables{}
	proxies := v.proxies()
	for name, value := range v {
		switch parsed := proxies[name]; {
		case name == noProxy:
			public[name] = value
		case parsed == nil:
			public[name] = unreadable
		case parsed.login != nil:
			public[name] = parsed.scheme + "://" + removed + parsed.address()
		default:
			public[name] = parsed.scheme + "://" + parsed.address()
		}
	}
	return public
}
