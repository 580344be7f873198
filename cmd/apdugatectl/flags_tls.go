package main

import (
	"crypto/tls"

	"apdugate/agent/config"
)

// tlsFlags names the files of a TLS connection.
type tlsFlags struct {
	CA   string `env:"APDUGATE_CA" placeholder:"FILE" help:"The CA of the broker's certificate. The default is the system's."`
	Cert string `env:"APDUGATE_CERT" and:"tls" placeholder:"FILE" help:"This client's TLS certificate."`
	Key  string `env:"APDUGATE_KEY" and:"tls" placeholder:"FILE" help:"Its key."`
}

func (f *tlsFlags) read() (*tls.Config, error) {
	return config.MQTT{CA: f.CA, Cert: f.Cert, Key: f.Key}.ReadTLS()
}
