package link

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
	"sync/atomic"
	"syscall"

	"apdugate/agent/internal/egress"
	"apdugate/internal/quickack"
)

// dialSocket returns the stream that MQTT runs over.
//
// On every scheme, wrap gets the raw *net.TCPConn, to the broker or to a proxy that has opened its tunnel, before
// anything else is layered on it. Its result has to implement [syscall.Conn] for acknowledgements to be quick.
// If a handshake fails and the route has a second way, wrap is called again; the last socket is the one in use.
func dialSocket(
	ctx context.Context, broker *url.URL, options Options, wrap func(net.Conn) net.Conn,
) (net.Conn, error) {
	ways := options.Route.Ways(broker)
	if len(ways) == 1 {
		return dialWay(ctx, ways[0], broker, options.TLS, wrap)
	}
	briefly, cancel := context.WithTimeout(ctx, egress.FirstTry)
	defer cancel()
	stream, firstErr := dialWay(briefly, ways[0], broker, options.TLS, wrap)
	if firstErr == nil || ctx.Err() != nil {
		return stream, firstErr
	}
	stream, err := dialWay(ctx, ways[1], broker, options.TLS, wrap)
	if err != nil {
		return nil, fmt.Errorf("%w; and %s: %w", firstErr, ways[1], err)
	}
	return stream, nil
}

func dialWay(
	ctx context.Context, way egress.Way, broker *url.URL, config *tls.Config, wrap func(net.Conn) net.Conn,
) (net.Conn, error) {
	socket, err := way.Dial(ctx, broker.Host, func(raw net.Conn) net.Conn { return quickack.Wrap(wrap(raw)) })
	if err != nil {
		return nil, ExplainDial(orTimeout(ctx, err), broker)
	}
	stream := socket
	if encrypted(broker) {
		var secured *tls.Conn
		secured, err = Secure(ctx, socket, way, broker, config)
		stream = &alertingConn{Conn: secured}
	}
	if err == nil && isWebSocket(broker) {
		stream, err = openWebSocket(ctx, stream, broker)
		err = explainUpgrade(err, broker)
	}
	if err != nil {
		socket.Close()
		return nil, err
	}
	return stream, nil
}

func isWebSocket(broker *url.URL) bool { return strings.HasPrefix(broker.Scheme, "ws") }

// Secure does the TLS handshake on a socket that has come by way. Its error is an [*egress.Fault].
func Secure(
	ctx context.Context, socket net.Conn, way egress.Way, broker *url.URL, config *tls.Config,
) (*tls.Conn, error) {
	config = config.Clone()
	if config == nil {
		config = &tls.Config{MinVersion: tls.VersionTLS12}
	}
	if config.ServerName == "" {
		config.ServerName = broker.Hostname()
	}
	secured := tls.Client(socket, config)
	if err := secured.HandshakeContext(ctx); err != nil {
		return nil, handshake{broker, way, config.NextProtos}.explain(orTimeout(ctx, err))
	}
	if secured.ConnectionState().NegotiatedProtocol == "h2" {
		return nil, &egress.Fault{Cause: "the server chose HTTP/2 by ALPN", Fix: `take "h2" out of ` + alpnSetting}
	}
	return secured, nil
}

// CheckALPN refuses what cannot be the name of a protocol.
func CheckALPN(names []string) error {
	isOdd := func(r rune) bool { return r <= ' ' || r > '~' || r == ',' }
	for _, name := range names {
		if name == "" || len(name) > 255 || strings.ContainsFunc(name, isOdd) {
			return fmt.Errorf(`%.40q is not one protocol's name, such as "mqtt" or "x-amzn-mqtt-ca"`, name)
		}
	}
	return nil
}

// alertingConn finds out why a first write has failed. In TLS 1.3 a server refuses our certificate
// only after the handshake, and its reset can overtake our reading of the alert that says so.
type alertingConn struct {
	*tls.Conn
	hasRead atomic.Bool
}

func (c *alertingConn) Read(p []byte) (int, error) {
	c.hasRead.Store(true)
	return c.Conn.Read(p)
}

func (c *alertingConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if !errors.Is(err, syscall.EPIPE) && !errors.Is(err, syscall.ECONNRESET) || c.hasRead.Load() {
		return n, err
	}
	if _, readErr := c.Conn.Read(make([]byte, 1)); alertOf(readErr) != "" {
		return n, readErr
	}
	return n, err
}
