package egress

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"time"

	socks "golang.org/x/net/proxy"
)

const (
	// dialTimeout bounds a connection and its tunnel, for callers that would wait longer.
	dialTimeout = 30 * time.Second
	// maxHeader bounds the head of an HTTP answer.
	maxHeader = 64 << 10
)

// FirstTry is the time for a way that has another behind it.
const FirstTry = 5 * time.Second

var (
	errNotHTTP    = errors.New("the answer is not HTTP")
	errLongHeader = errors.New("the answer's header does not end")
)

// Way is one way to a target: directly, which the zero value is, or through a proxy.
type Way struct{ proxy *proxy }

// ProxyHost is empty for the direct way.
func (w Way) ProxyHost() string {
	if w.proxy == nil {
		return ""
	}
	return w.proxy.host
}

// String is "directly", or begins with "through the proxy".
func (w Way) String() string {
	if w.proxy == nil {
		return "directly"
	}
	return "through " + w.proxy.String()
}

// Dial connects to host:port. A proxy looks the name up itself, and its failures are each a [*Fault].
//
// If set, wrap gets the *net.TCPConn once that leads to the target, and all further traffic passes through its result.
func (w Way) Dial(ctx context.Context, address string, wrap func(net.Conn) net.Conn) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	if wrap == nil {
		wrap = func(raw net.Conn) net.Conn { return raw }
	}
	if w.proxy == nil {
		raw, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		if err != nil {
			return nil, err
		}
		return wrap(raw), nil
	}
	stream, socket, err := w.proxy.connect(ctx)
	if err != nil {
		return nil, err
	}
	if err := w.proxy.openTunnel(ctx, stream, address); err != nil {
		socket.Close()
		return nil, err
	}
	socket.Conn = wrap(socket.Conn)
	return stream, nil
}

// replaceable lets a socket be wrapped beneath TLS that is already running.
type replaceable struct{ net.Conn }

// connect returns a stream to the proxy itself, and the socket beneath it.
func (p *proxy) connect(ctx context.Context) (net.Conn, *replaceable, error) {
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", p.address())
	if err != nil {
		return nil, nil, p.away(err)
	}
	socket := &replaceable{raw}
	if p.scheme != "https" {
		return socket, socket, nil
	}
	secured := tls.Client(socket, &tls.Config{ServerName: p.host, MinVersion: tls.VersionTLS12})
	if err := secured.HandshakeContext(ctx); err != nil {
		raw.Close()
		return nil, nil, p.failedTLS(err)
	}
	return secured, socket, nil
}

func (p *proxy) openTunnel(ctx context.Context, stream net.Conn, address string) error {
	ask := p.askHTTP
	if p.isSOCKS() {
		ask = p.askSOCKS
	}
	stop := context.AfterFunc(ctx, func() { stream.Close() })
	err := ask(stream, address)
	if !stop() {
		return p.silent(address, context.Cause(ctx))
	}
	return err
}

func (p *proxy) askHTTP(stream net.Conn, address string) error {
	request := &http.Request{Method: http.MethodConnect, URL: &url.URL{Host: address}, Header: http.Header{}}
	request.Header.Set("User-Agent", "apdugate")
	if p.login != nil {
		password, _ := p.login.Password()
		login := base64.StdEncoding.EncodeToString([]byte(p.login.Username() + ":" + password))
		request.Header.Set("Proxy-Authorization", "Basic "+login)
	}
	if err := request.Write(stream); err != nil {
		return p.garbled(err)
	}
	head, err := readHead(stream)
	if err != nil {
		return p.garbled(err)
	}
	response, err := http.ReadResponse(bufio.NewReader(bytes.NewReader(head)), request)
	if err != nil {
		return p.garbled(errNotHTTP)
	}
	defer response.Body.Close()
	if response.StatusCode/100 != 2 {
		return p.refused(response, address)
	}
	return nil
}

// readHead takes single bytes, since what follows the empty line is the target's.
func readHead(stream io.Reader) ([]byte, error) {
	const start = "HTTP/"
	var head []byte
	next := make([]byte, 1)
	for !bytes.HasSuffix(head, []byte("\n\r\n")) && !bytes.HasSuffix(head, []byte("\n\n")) {
		if len(head) == maxHeader {
			return nil, errLongHeader
		}
		if _, err := io.ReadFull(stream, next); err != nil {
			return nil, err
		}
		if len(head) < len(start) && next[0] != start[len(head)] {
			return nil, errNotHTTP
		}
		head = append(head, next[0])
	}
	return head, nil
}

// connected hands the SOCKS library a stream that is already open.
type connected struct{ stream net.Conn }

func (c connected) Dial(_, _ string) (net.Conn, error) { return c.stream, nil }

func (p *proxy) askSOCKS(stream net.Conn, address string) error {
	var login *socks.Auth
	if p.login != nil {
		login = &socks.Auth{User: p.login.Username()}
		login.Password, _ = p.login.Password()
	}
	dialer, err := socks.SOCKS5("tcp", p.address(), login, connected{stream})
	if err == nil {
		_, err = dialer.Dial("tcp", address)
	}
	if err != nil {
		return &Fault{fmt.Sprintf("%s did not connect: %v", p, err), p.checkSetting(), err}
	}
	return nil
}
