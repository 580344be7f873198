package enrol

import (
	"fmt"
	"net/url"
	"strings"

	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
)

// Network is the options that a site's network asks for. What is left out stays as the
// configuration has it, since a gateway that loses it is cut off.
type Network struct {
	// Proxy removes the setting if it points to an empty string.
	Proxy             *string
	ProxyPasswordFile string
	// ALPN removes the setting if it holds only empty strings.
	ALPN []string
}

func (n Network) hasAny() bool {
	return n.Proxy != nil || n.ProxyPasswordFile != "" || n.ALPN != nil
}

type networkSettings struct {
	Proxy             string   `toml:"proxy"`
	ProxyPasswordFile string   `toml:"proxy_password_file"`
	NoProxy           []string `toml:"no_proxy"`
	MQTT              struct {
		ALPN []string `toml:"alpn"`
	} `toml:"mqtt"`
}

func (e *Enrolment) readNetwork(old []byte) networkSettings {
	var kept networkSettings
	if err := config.DecodeSome(e.ConfigFile, old, &kept); err != nil {
		e.warn("no proxy or ALPN setting is kept: " + err.Error())
	}
	return kept
}

func (s networkSettings) with(options Network) networkSettings {
	if options.ALPN != nil {
		s.MQTT.ALPN = strings.FieldsFunc(strings.Join(options.ALPN, ","), func(r rune) bool { return r == ',' })
	}
	if options.Proxy != nil {
		if loginOf(*options.Proxy) != loginOf(s.Proxy) { // another proxy is not told this one's password
			s.ProxyPasswordFile = ""
		}
		s.Proxy = *options.Proxy
		if s.Proxy == "" {
			s.NoProxy = nil
		}
	}
	if options.ProxyPasswordFile != "" {
		s.ProxyPasswordFile = proxyPasswordName
	}
	return s
}

func loginOf(proxy string) string {
	address, err := url.Parse(proxy)
	if err != nil || address.Host == "" {
		return proxy
	}
	return address.User.Username() + "@" + address.Hostname()
}

func (e *Enrolment) copyProxyPassword(source string) ([]cli.File, error) {
	if source == "" {
		return nil, nil
	}
	password, err := config.MQTT{PasswordFile: source}.ReadPassword()
	if err != nil {
		return nil, fmt.Errorf("--proxy-password-file: %w", err)
	}
	return []cli.File{secretFile(e.path(proxyPasswordName), []byte(password+"\n"))}, nil
}
