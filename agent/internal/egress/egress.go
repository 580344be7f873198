// Package egress is the one way out of a site: to brokers, OCSP responders and downloads.
//
// A [Route] decides for each target whether it is reached directly or through a proxy. A configured proxy is the
// only way. One from the variables may have been set for other traffic, so a direct connection stands beside it for
// the targets that such variables are not commonly applied to.
//
// No error or description holds a user name, a password, or text that a proxy has sent.
package egress

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpproxy"
)

// None stands in place of a proxy's URL, and connects directly whatever the variables say.
const None = "none"

// Settings is what a configuration says about the way out.
type Settings struct {
	// Proxy is a URL without a password, or [None]. Empty leaves the choice to the variables.
	Proxy string
	// Password belongs to the user in Proxy.
	Password string
	// Exempt lists the hosts that are reached directly, each written as in NO_PROXY.
	Exempt []string
}

// Route chooses the ways to each target. The zero value connects directly.
type Route struct {
	configured *proxy
	variables  map[string]*proxy
	exempt     []string
}

// New checks the settings. The variables count only if the settings name no proxy.
func New(settings Settings, variables Variables) (Route, error) {
	route := Route{exempt: slices.Clone(settings.Exempt)}
	var err error
	switch address := strings.TrimSpace(settings.Proxy); {
	case IsNone(address):
	case address == "":
		route.variables = variables.proxies()
		route.exempt = append(route.exempt, strings.Split(variables[noProxy], ",")...)
	default:
		route.configured, err = parseConfigured(address)
	}
	if err != nil || settings.Password == "" || IsNone(settings.Proxy) {
		return route, err
	}
	if route.configured == nil || route.configured.login == nil {
		return Route{}, errors.New("a password needs a user name in the proxy's URL, as in http://user@host:3128")
	}
	route.configured.login = url.UserPassword(route.configured.login.Username(), settings.Password)
	return route, nil
}

// IsNone reports whether a setting asks for no proxy.
func IsNone(setting string) bool {
	return slices.Contains([]string{None, "direct", "off"}, strings.ToLower(strings.TrimSpace(setting)))
}

// CheckExempt refuses an entry that could never match a host.
func CheckExempt(entries []string) error {
	for i, entry := range entries {
		entry = strings.TrimSpace(entry)
		_, rangeErr := netip.ParsePrefix(entry)
		name := strings.TrimPrefix(entry, "*.")
		if rangeErr != nil && entry != "*" && (name == "" || strings.ContainsAny(name, "/@*;,<> ")) {
			return fmt.Errorf(`entry %d is not like "host", ".domain", "host:port" or "10.0.0.0/8"`, i+1)
		}
	}
	return nil
}

// variablesFor lists, for each scheme, the variables that can name its proxy. The first that is set counts.
var variablesFor = map[string][]string{
	"http":  {httpProxy, allProxy},
	"ws":    {httpProxy, allProxy},
	"https": {httpsProxy, allProxy},
	"wss":   {httpsProxy, allProxy},
	"mqtts": {httpsProxy, allProxy},
	"mqtt":  {httpProxy, httpsProxy, allProxy},
}

// Ways returns one or two ways to a target, in the order in which to try them.
func (r Route) Ways(target *url.URL) []Way {
	direct := Way{}
	through := Way{r.proxyFor(target)}
	switch {
	case through.proxy == nil:
		return []Way{direct}
	case r.configured != nil:
		return []Way{through}
	case target.Scheme == "mqtt": // a variable alone does not show plain text to a proxy without need
		return []Way{direct, through}
	case target.Scheme == "mqtts", through.proxy.source == allProxy:
		return []Way{through, direct}
	}
	return []Way{through}
}

func (r Route) proxyFor(target *url.URL) *proxy {
	if OnLoopback(target.Hostname()) {
		// To a proxy on another machine, "localhost" is that machine.
		if r.configured == nil || !OnLoopback(r.configured.host) || slices.ContainsFunc(r.exempt, coversLoopback) {
			return nil
		}
		return r.configured
	}
	if r.isExempt(target) {
		return nil
	}
	for _, name := range variablesFor[target.Scheme] {
		if named := r.variables[name]; named != nil {
			return named
		}
	}
	return r.configured
}

// isExempt leaves the matching to the library, which tells it only by withholding a proxy.
func (r Route) isExempt(target *url.URL) bool {
	rules := httpproxy.Config{HTTPProxy: "any", HTTPSProxy: "any", NoProxy: strings.Join(r.exempt, ",")}
	asked := url.URL{Scheme: "https", Host: target.Host}
	if target.Scheme == "http" { // for the default port
		asked.Scheme = "http"
	}
	chosen, _ := rules.ProxyFunc()(&asked) // it fails only under CGI
	return chosen == nil
}

func coversLoopback(entry string) bool {
	entry = strings.TrimSpace(entry)
	if addresses, err := netip.ParsePrefix(entry); err == nil {
		return addresses.Addr().IsLoopback()
	}
	if host, _, err := net.SplitHostPort(entry); err == nil {
		entry = host
	}
	return entry == "*" || OnLoopback(entry)
}

// OnLoopback reports whether a host is surely this machine.
func OnLoopback(host string) bool {
	return strings.EqualFold(host, "localhost") || net.ParseIP(host).IsLoopback()
}

// Fault is why something cannot be reached, and what helps.
type Fault struct {
	Cause, Fix string
	// Err is what lies beneath, if anything.
	Err error
}

func (f *Fault) Error() string { return f.Cause + "; " + f.Fix }
func (f *Fault) Unwrap() error { return f.Err }
