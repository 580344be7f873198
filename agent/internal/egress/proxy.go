package egress

import (
	"cmp"
	"errors"
	"net"
	"net/url"
	"strconv"
	"strings"
	"unicode"
)

var proxyPorts = map[string]string{"http": "80", "https": "443", "socks5": "1080", "socks5h": "1080"}

var errNotAURL = errors.New(`this is not a proxy's URL; write "http://proxy.example:3128", or "none"`)

// proxy is one proxy, with what it takes to log in.
type proxy struct {
	scheme, host, port string
	login              *url.Userinfo
	// source is the variable that named it, if one did.
	source string
}

func (p *proxy) address() string { return net.JoinHostPort(p.host, p.port) }

func (p *proxy) isSOCKS() bool { return strings.HasPrefix(p.scheme, "socks") }

func (p *proxy) String() string {
	if p.source != "" {
		return "the proxy " + p.address() + " (from " + p.source + ")"
	}
	return "the proxy " + p.address()
}

// parseProxy never quotes the address. It cuts the login off itself, because people do not
// escape theirs, and a URL parser would take a part of such a password for the host.
func parseProxy(address string) (parsed *proxy, path string, err error) {
	parsed = &proxy{scheme: "http"}
	if scheme, rest, found := strings.Cut(address, "://"); found {
		parsed.scheme = strings.ToLower(scheme)
		address = rest
	}
	if at := strings.LastIndexByte(address, '@'); at >= 0 {
		parsed.login = parseLogin(address[:at])
		address = address[at+1:]
	}
	place, err := url.Parse("http://" + address)
	if err != nil || place.Hostname() == "" || proxyPorts[parsed.scheme] == "" {
		return nil, "", errNotAURL
	}
	parsed.host = place.Hostname()
	parsed.port = cmp.Or(place.Port(), proxyPorts[parsed.scheme])
	if port, err := strconv.ParseUint(parsed.port, 10, 16); err != nil || port == 0 {
		return nil, "", errors.New("the proxy's port is outside 1 to 65535")
	}
	return parsed, place.RequestURI(), nil
}

func parseLogin(written string) *url.Userinfo {
	user, password, hasPassword := strings.Cut(written, ":")
	switch {
	case hasPassword:
		return url.UserPassword(unescape(user), unescape(password))
	case user != "":
		return url.User(unescape(user))
	}
	return nil
}

// unescape takes a % that starts no escape for itself.
func unescape(written string) string {
	if plain, err := url.PathUnescape(written); err == nil {
		return plain
	}
	return written
}

// parseConfigured is stricter than a variable's reading, which other programs share.
func parseConfigured(address string) (*proxy, error) {
	parsed, path, err := parseProxy(address)
	if err != nil {
		return nil, err
	}
	_, hasPassword := parsed.login.Password()
	switch user := parsed.login.Username(); {
	case hasPassword, strings.Contains(user, ":"):
		return nil, errors.New("the proxy's URL takes no password; " +
			"write http://user@host:port, and name a file in " + passwordSetting)
	case strings.ContainsFunc(user, unicode.IsControl):
		return nil, errors.New(`the proxy's user name holds a control character; put DOMAIN\user in single quotes`)
	case parsed.isSOCKS():
		return nil, errors.New("the proxy has to be an HTTP proxy, with http:// or https://")
	case path != "/":
		return nil, errors.New("the proxy's URL takes no path; in place of a PAC file, write the proxy that it names")
	}
	return parsed, nil
}
