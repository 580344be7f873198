package link

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"

	"apdugate/agent/internal/egress"
)

var defaultPorts = map[string]string{"mqtt": "1883", "mqtts": "8883", "ws": "80", "wss": "443"}

// ParseBrokers checks broker URLs and fills in their ports. Plain text is
// refused, except to this machine or where it is allowed.
func ParseBrokers(addresses []string, allowPlaintext bool) ([]*url.URL, error) {
	if len(addresses) == 0 {
		return nil, errors.New("no broker is given")
	}
	var brokers []*url.URL
	for _, address := range addresses {
		if strings.Contains(address, "@") { // and so not to be quoted
			return nil, errors.New("a broker's URL takes no user name or password; give them apart from it")
		}
		broker, err := url.Parse(strings.TrimSpace(address))
		if err != nil || defaultPorts[broker.Scheme] == "" || broker.Hostname() == "" {
			return nil, fmt.Errorf("%q is not a broker's URL; write mqtts://host:8883, or use mqtt, ws or wss", address)
		}
		if broker.Port() == "" {
			broker.Host = net.JoinHostPort(broker.Hostname(), defaultPorts[broker.Scheme])
		} else if port, err := strconv.ParseUint(broker.Port(), 10, 16); err != nil || port == 0 {
			return nil, fmt.Errorf("%q has a port outside 1 to 65535", address)
		}
		if !encrypted(broker) && !allowPlaintext && !OnLoopback(broker.Hostname()) {
			return nil, fmt.Errorf("%s would carry card data in plain text; "+
				"use mqtts or wss, or allow plaintext", address)
		}
		brokers = append(brokers, broker)
	}
	return brokers, nil
}

func encrypted(broker *url.URL) bool { return broker.Scheme == "mqtts" || broker.Scheme == "wss" }

// OnLoopback reports whether a host is surely this machine.
func OnLoopback(host string) bool { return egress.OnLoopback(host) }
