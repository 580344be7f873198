package main

import (
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/text"
)

// enrolNetwork is the settings that a site's network asks for. Without their flags they stay as they are,
// since a gateway that loses them is cut off.
type enrolNetwork struct {
	Proxy             *string  `placeholder:"URL" help:"The proxy, as in http://user@host:3128. An empty value removes it."`
	ProxyPasswordFile string   `placeholder:"FILE" help:"A file that holds the proxy's password. It is copied."`
	ALPN              []string `name:"alpn" sep:"none" placeholder:"NAME" help:"The ALPN name that the broker wants. May be repeated. An empty value removes it."`

	settings networkSettings
}

type networkSettings struct {
	Proxy             string   `toml:"proxy"`
	ProxyPasswordFile string   `toml:"proxy_password_file"`
	NoProxy           []string `toml:"no_proxy"`
	MQTT              struct {
		ALPN []string `toml:"alpn"`
	} `toml:"mqtt"`
}

func (n *enrolNetwork) isGiven() bool {
	return n.Proxy != nil || n.ProxyPasswordFile != "" || n.ALPN != nil
}

// complete lays the flags over what the configuration has, and returns the files to write.
func (n *enrolNetwork) complete(configuration string) ([]cli.File, error) {
	if data, err := text.ReadFile(configuration); err == nil { // there may be none
		if err := config.DecodeSome(configuration, data, &n.settings); err != nil {
			cause := text.Printable(err.Error())
			fmt.Fprintf(os.Stderr, "apdugate: warning: no proxy or ALPN setting is kept: %s\n", cause)
		}
	}
	s := &n.settings
	if n.ALPN != nil {
		s.MQTT.ALPN = strings.FieldsFunc(strings.Join(n.ALPN, ","), func(r rune) bool { return r == ',' })
	}
	if n.Proxy != nil {
		if loginOf(*n.Proxy) != loginOf(s.Proxy) { // another proxy is not told this one's password
			s.ProxyPasswordFile = ""
		}
		s.Proxy = *n.Proxy
		if s.Proxy == "" {
			s.NoProxy = nil
		}
	}
	if n.ProxyPasswordFile == "" {
		return nil, nil
	}
	password, err := config.MQTT{PasswordFile: n.ProxyPasswordFile}.ReadPassword()
	if err != nil {
		return nil, fmt.Errorf("--proxy-password-file: %w", err)
	}
	s.ProxyPasswordFile = proxyPasswordName
	file := secretFile(filepath.Join(filepath.Dir(configuration), proxyPasswordName))
	file.Content = []byte(password + "\n")
	return []cli.File{file}, nil
}

func loginOf(proxy string) string {
	address, err := url.Parse(proxy)
	if err != nil || address.Host == "" {
		return proxy
	}
	return address.User.Username() + "@" + address.Hostname()
}
