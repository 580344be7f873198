package client

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/link"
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
}

// Validate finds the mistakes that need no broker to be found.
func (o Options) Validate() error {
	_, err := o.parse()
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
	return link.Options{Brokers: brokers, TLS: o.TLS, Username: o.Username, Password: o.Password}, err
}
