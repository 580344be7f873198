package link

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/eclipse/paho.mqtt.golang/packets"

	"apdugate/drivers/quickack"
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
			return nil, fmt.Errorf("%s would carry card data in plain text; use mqtts or wss, or allow plaintext", address)
		}
		brokers = append(brokers, broker)
	}
	return brokers, nil
}

func encrypted(broker *url.URL) bool { return broker.Scheme == "mqtts" || broker.Scheme == "wss" }

// OnLoopback reports whether a host is surely this machine.
func OnLoopback(host string) bool {
	return strings.EqualFold(host, "localhost") || net.ParseIP(host).IsLoopback()
}

// dialSocket returns the stream that MQTT runs over.
//
// On every scheme, wrap gets the raw *net.TCPConn, to the broker or to a proxy that has opened its tunnel, before
// anything else is layered on it. Its result has to implement [syscall.Conn] for acknowledgements to be quick.
func dialSocket(ctx context.Context, broker *url.URL, options Options, wrap func(net.Conn) net.Conn) (net.Conn, error) {
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", broker.Host)
	if err != nil {
		return nil, err
	}
	socket := quickack.Wrap(wrap(raw))
	stream, err := shakeHands(ctx, socket, broker, options.TLS)
	if err != nil {
		socket.Close()
		return nil, explainHandshake(err)
	}
	return stream, nil
}

// shakeHands layers TLS and WebSocket on a socket, as far as the broker's scheme has them.
func shakeHands(ctx context.Context, socket net.Conn, broker *url.URL, config *tls.Config) (net.Conn, error) {
	if encrypted(broker) {
		if config = config.Clone(); config == nil {
			config = &tls.Config{MinVersion: tls.VersionTLS12}
		}
		if config.ServerName == "" {
			config.ServerName = broker.Hostname()
		}
		secured := tls.Client(socket, config)
		if err := secured.HandshakeContext(ctx); err != nil {
			return nil, err
		}
		socket = secured
	}
	if strings.HasPrefix(broker.Scheme, "ws") {
		return openWebSocket(ctx, socket, broker)
	}
	return socket, nil
}

func explainHandshake(err error) error {
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && time.Now().Before(invalid.Cert.NotBefore) {
		return fmt.Errorf("%w; the clock here is probably wrong: check time synchronisation", err)
	}
	if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		return fmt.Errorf("%w; give the CA that issued the broker's certificate", err)
	}
	return err
}

func explainLogin(err error, broker *url.URL) error {
	switch {
	case errors.Is(err, packets.ErrorRefusedNotAuthorised), errors.Is(err, packets.ErrorRefusedBadUsernameOrPassword):
		return fmt.Errorf("the broker refused the login: %w", err)
	case !errors.Is(err, io.EOF) && !errors.Is(err, syscall.ECONNRESET) && !errors.Is(err, syscall.EPIPE):
		return err
	case encrypted(broker):
		return fmt.Errorf("the broker hung up; it may want another client certificate: %w", err)
	}
	return fmt.Errorf("the broker hung up; it may want TLS on this port: %w", err)
}
