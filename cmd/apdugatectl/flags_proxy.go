package main

import "apdugate/agent/config"

// proxyFlags names the way out.
type proxyFlags struct {
	Proxy             string `env:"APDUGATE_PROXY" placeholder:"URL" help:"An HTTP proxy, as in http://user@host:3128, or none. The default is HTTPS_PROXY and its like."`
	ProxyPasswordFile string `env:"APDUGATE_PROXY_PASSWORD_FILE" placeholder:"FILE" help:"A file that holds the proxy's password."`
}

func (f *proxyFlags) settings() *config.Config {
	return &config.Config{Proxy: f.Proxy, ProxyPasswordFile: f.ProxyPasswordFile}
}
