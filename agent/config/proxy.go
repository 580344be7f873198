package config

import (
	"errors"
	"io/fs"
	"net/http"
	"strings"

	"apdugate/agent/internal/egress"
)

// unnamedProxyPasswordFile stands in errors for the path of one that does not exist.
const unnamedProxyPasswordFile = "the proxy's password file"

func (c *Config) checkProxy() error {
	if _, err := egress.New(egress.Settings{Proxy: c.Proxy}, nil); err != nil {
		return under("proxy", err)
	}
	if c.usesProxyPassword() && !strings.Contains(c.Proxy, "@") {
		return errors.New(`proxy_password_file needs a user name in proxy, as in "http://user@proxy.example:3128"`)
	}
	return under("no_proxy", egress.CheckExempt(c.NoProxy))
}

func (c *Config) usesProxyPassword() bool {
	return c.ProxyPasswordFile != "" && !egress.IsNone(c.Proxy)
}

// ReadProxyPassword returns the first line of the proxy's password file, or "" if none is in use.
func (c *Config) ReadProxyPassword() (string, error) {
	if !c.usesProxyPassword() {
		return "", nil
	}
	password, err := MQTT{PasswordFile: c.ProxyPasswordFile}.ReadPassword()
	if failed, ok := errors.AsType[*fs.PathError](err); ok && failed.Path == UnnamedPasswordFile {
		failed.Path = unnamedProxyPasswordFile
		return "", failed
	}
	return password, under("proxy", err)
}

// ReadTransport returns HTTP's way out: the configured proxy, or else that of this process's variables.
func (c *Config) ReadTransport() (http.RoundTripper, error) {
	password, err := c.ReadProxyPassword()
	if err != nil {
		return nil, err
	}
	settings := egress.Settings{Proxy: c.Proxy, Password: password, Exempt: c.NoProxy}
	route, err := egress.New(settings, egress.Environment())
	if err != nil {
		return nil, under("proxy", err)
	}
	return egress.Transport{Route: route}, nil
}
