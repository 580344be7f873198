package client

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/egress"
	"apdugate/agent/internal/link"
	"apdugate/scenario/trust"
)

// Options says how to reach the broker.
type Options struct {
	// Brokers holds mqtts, wss, mqtt or ws URLs, tried in order.
	Brokers []string
	// Name is the clientSystemId: the name that gateways admit and the broker vouches for.
	Name               string
	TLS                *tls.Config
	Username, Password string
	// AllowPlaintext permits mqtt and ws to other machines than this one.
	AllowPlaintext bool
	// Timeout bounds the wait for each reply. The default is one minute.
	Timeout time.Duration
	// OnLink, if set, hears why the connection was lost, and nil when it is back. It must not block.
	OnLink func(error)
	// Proxy is an HTTP proxy's URL without a password, as in http://user@proxy.example:3128, or "none".
	// The default is what HTTPS_PROXY, HTTP_PROXY, ALL_PROXY and NO_PROXY say.
	Proxy         string
	ProxyPassword string
	// ALPN names the protocols to offer on a TLS port that is shared. If set, it replaces the NextProtos of TLS.
	ALPN []string

	// GatewayCAs, unless nil, has every request sealed, to gateways whose certificates these have issued.
	GatewayCAs []*x509.Certificate
	// Distrust holds keys that vouch for no gateway, such as a stolen one's.
	Distrust []trust.Key
	// Identity signs sealed requests. Its common name is Name. The default is the first certificate of TLS.
	Identity *tls.Certificate
}

// Validate finds the mistakes that need no broker to be found.
func (o Options) Validate() error {
	if _, err := o.linkOptions(); err != nil {
		return err
	}
	_, err := o.newSealer()
	return err
}

func (o Options) parse() ([]*url.URL, error) {
	if err := api.CheckName(o.Name); err != nil {
		return nil, fmt.Errorf("client name: %w", err)
	}
	if o.Timeout < 0 || o.Password != "" && o.Username == "" {
		return nil, errors.New("the timeout must not be negative, and a password needs a user name")
	}
	return link.ParseBrokers(o.Brokers, o.AllowPlaintext)
}

// linkOptions returns what the options decide about a connection.
func (o Options) linkOptions() (link.Options, error) {
	brokers, err := o.parse()
	if err != nil {
		return link.Options{}, err
	}
	route, err := egress.New(egress.Settings{Proxy: o.Proxy, Password: o.ProxyPassword}, egress.Environment())
	if err != nil {
		return link.Options{}, fmt.Errorf("proxy: %w", err)
	}
	if err := link.CheckALPN(o.ALPN); err != nil {
		return link.Options{}, fmt.Errorf("ALPN: %w", err)
	}
	return link.Options{
		Brokers: brokers, Route: route, TLS: o.withALPN(), Username: o.Username, Password: o.Password,
	}, nil
}

// withALPN leaves the caller's own configuration as it is.
func (o Options) withALPN() *tls.Config {
	if len(o.ALPN) == 0 {
		return o.TLS
	}
	config := o.TLS.Clone()
	if config == nil {
		config = &tls.Config{MinVersion: tls.VersionTLS12}
	}
	config.NextProtos = slices.Clone(o.ALPN)
	return config
}
