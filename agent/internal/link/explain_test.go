package link

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"testing"
	"time"

	"github.com/eclipse/paho.mqtt.golang/packets"
	"github.com/gorilla/websocket"

	"apdugate/scenario/devpki"
)

func orPanic[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// meeting is a server and a client that get along, until a test spoils one.
type meeting struct {
	scheme       string
	ca, server   *x509.Certificate
	serverTLS    *tls.Config
	clientTLS    *tls.Config
	afterTLS     func(net.Conn)
	trustAnother string
}

func answerLogin(code byte) func(net.Conn) {
	return func(conn net.Conn) {
		for packet, err := packets.ReadPacket(conn); err == nil; packet, err = packets.ReadPacket(conn) {
			answer := []byte{0x20, 2, 0, code}
			if id := packet.Details().MessageID; id != 0 {
				answer = []byte{0x90, 3, byte(id >> 8), byte(id), 1}
			}
			_, _ = conn.Write(answer)
		}
	}
}

func answerWith(text string) func(net.Conn) {
	return func(conn net.Conn) {
		_, _ = conn.Read(make([]byte, 4096))
		_, _ = io.WriteString(conn, text)
	}
}

func meet(t *testing.T, spoil func(*meeting)) error {
	m := &meeting{
		scheme: "mqtts", ca: devpki.CA("ca"), server: devpki.Server("broker", "127.0.0.1"), afterTLS: answerLogin(0),
		serverTLS: &tls.Config{MinVersion: tls.VersionTLS12},
		clientTLS: &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: x509.NewCertPool()},
	}
	spoil(m)
	ca := orPanic(devpki.SelfSigned(m.ca))
	m.serverTLS.Certificates = []tls.Certificate{orPanic(ca.Issue(m.server)).TLS()}
	if m.trustAnother != "" {
		ca = orPanic(devpki.SelfSigned(devpki.CA(m.trustAnother)))
	}
	m.clientTLS.RootCAs.AppendCertsFromPEM(ca.CertPEM())
	listener := orPanic(tls.Listen("tcp", "127.0.0.1:0", m.serverTLS))
	defer listener.Close()
	go func() {
		if conn, err := listener.Accept(); err == nil {
			m.afterTLS(conn)
			conn.Close()
		}
	}()
	broker := &url.URL{Scheme: m.scheme, Host: listener.Addr().String()}
	conn, err := Dial(t.Context(), broker, Options{TLS: m.clientTLS, ClientID: "c", Filter: "f"})
	if err == nil {
		conn.Abort(ErrLost)
	}
	return err
}

func TestAdviceFitsTheFault(t *testing.T) {
	if err := meet(t, func(*meeting) {}); err != nil {
		t.Fatal(err)
	}
	lastWeek, yesterday := time.Now().AddDate(0, 0, -7), time.Now().AddDate(0, 0, -1)
	for want, spoil := range map[string]func(*meeting){
		`^[^;]*"broker" does not count; reissue it with subjectAltName = IP:127.0.0.1`: func(m *meeting) {
			m.server.IPAddresses = nil
		},
		`as a DNS name, [^;]*; have .* reissued with subjectAltName = IP:`: func(m *meeting) {
			m.server.IPAddresses, m.server.DNSNames = nil, []string{"127.0.0.1"}
		},
		`valid for other.test, not 127.0.0.1; write the broker .*ALPN`: func(m *meeting) {
			m.server.IPAddresses, m.server.DNSNames = nil, []string{"other.test"}
		},
		`reissued with extendedKeyUsage = serverAuth`: func(m *meeting) {
			m.server.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
		},
		`^the broker's certificate is not valid now.* renew it`: func(m *meeting) {
			m.server.NotBefore, m.server.NotAfter = lastWeek, yesterday
		},
		`^the CA certificate "ca" is not valid now.* successor`: func(m *meeting) {
			m.ca.NotBefore, m.ca.NotAfter = lastWeek, yesterday
		},
		`clock here is probably wrong`:      func(m *meeting) { m.server.NotBefore = time.Now().Add(time.Hour) },
		`SHA-1 or MD5; have it reissued`:    func(m *meeting) { m.server.SignatureAlgorithm = x509.ECDSAWithSHA1 },
		`"ca" is not marked as a CA`:        func(m *meeting) { m.ca.KeyUsage = x509.KeyUsageDigitalSignature },
		`not know: "ca"; give the CA.*ALPN`: func(m *meeting) { m.trustAnother = "other" },
		`has its name and another key`:      func(m *meeting) { m.trustAnother = "ca" },
		`take this client's certificate: cert`: func(m *meeting) {
			m.serverTLS.ClientAuth = tls.RequireAnyClientCert
		},
		`have the broker offer TLS 1.2`: func(m *meeting) {
			m.serverTLS.MinVersion, m.serverTLS.MaxVersion = tls.VersionTLS10, tls.VersionTLS11
		},
		`none of the ALPN names \["b"]`: func(m *meeting) {
			m.serverTLS.NextProtos, m.clientTLS.NextProtos = []string{"a"}, []string{"b"}
		},
		`take "h2" out of mqtt.alpn`: func(m *meeting) {
			m.serverTLS.NextProtos, m.clientTLS.NextProtos = []string{"h2"}, []string{"h2"}
		},
		`^the broker hung up[^;]*; [^;]*ALPN`: func(m *meeting) { m.afterTLS = answerWith("") },
		`^no broker answered[^;]*; [^;]*ALPN`: func(m *meeting) {
			m.afterTLS = answerWith(fmt.Sprintf("%-99s", "HTTP/1.1 400 Bad"))
		},
		`it may want TLS`: func(m *meeting) { m.scheme = "mqtt" },
		`404 Not Found.*check the path.*ALPN`: func(m *meeting) {
			m.scheme, m.afterTLS = "wss", answerWith("HTTP/1.0 404 No\r\n\r\n")
		},
		`no WebSocket.* write mqtts://`: func(m *meeting) { m.scheme, m.afterTLS = "wss", answerWith("") },
		`refused the login.*mqtt.client_id`: func(m *meeting) {
			m.afterTLS = answerLogin(packets.ErrRefusedIDRejected)
		},
		`refused the login.*name and password`: func(m *meeting) {
			m.afterTLS = answerLogin(packets.ErrRefusedNotAuthorised)
		},
		`refused the login.*starting or full`: func(m *meeting) {
			m.afterTLS = answerLogin(packets.ErrRefusedServerUnavailable)
		},
		`refused the login.* allow MQTT 3\.1.1`: func(m *meeting) {
			m.afterTLS = answerLogin(packets.ErrRefusedBadProtocolVersion)
		},
	} {
		if err := meet(t, spoil); !regexp.MustCompile(want).MatchString(fmt.Sprint(err)) {
			t.Errorf("want %s, got %v", want, err)
		}
	}
}

func TestAnAlertIsFoundBehindAReset(t *testing.T) {
	ca := orPanic(devpki.SelfSigned(devpki.CA("ca")))
	identity := orPanic(ca.Issue(devpki.Server("broker", "127.0.0.1"))).TLS()
	listener := orPanic(tls.Listen("tcp", "127.0.0.1:0", &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{identity}, ClientAuth: tls.RequireAnyClientCert,
	}))
	defer listener.Close()
	go func() {
		conn := orPanic(listener.Accept())
		_, _ = conn.Read(make([]byte, 1))
		conn.Close()
	}()
	options := Options{TLS: &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: x509.NewCertPool()}}
	options.TLS.RootCAs.AppendCertsFromPEM(ca.CertPEM())
	broker := &url.URL{Scheme: "mqtts", Host: listener.Addr().String()}
	stream, err := dialSocket(t.Context(), broker, options, func(raw net.Conn) net.Conn { return raw })
	for err == nil {
		_, err = stream.Write([]byte{0})
	}
	stream.Close()
	if !errors.Is(explainLogin(err, broker), ErrCertificateRefused) {
		t.Errorf("got %v", err)
	}
}

func TestWebSocketIsAStream(t *testing.T) {
	start := bytes.Repeat([]byte("x"), 1<<14)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		conn := orPanic((&websocket.Upgrader{Subprotocols: []string{"mqtt"}}).Upgrade(w, request, nil))
		defer conn.Close()
		_ = conn.WriteMessage(websocket.BinaryMessage, nil)
		unfinished := orPanic(conn.NextWriter(websocket.BinaryMessage))
		_, _ = unfinished.Write(start)
		_, heard, _ := conn.ReadMessage()
		unfinished.Close()
		_ = conn.WriteControl(websocket.PingMessage, heard, time.Time{})
		conn.SetPongHandler(func(pong string) error {
			_ = conn.WriteMessage(websocket.BinaryMessage, []byte(pong+conn.Subprotocol()))
			return io.EOF
		})
		_, _, _ = conn.ReadMessage()
	}))
	defer server.Close()
	broker := &url.URL{Scheme: "ws", Host: server.Listener.Addr().String()}
	wantTCP := func(raw net.Conn) net.Conn { return raw.(*net.TCPConn) }
	stream := orPanic(dialSocket(t.Context(), broker, Options{}, wantTCP))
	defer stream.Close()
	orPanic(io.ReadFull(stream, make([]byte, len(start)/2))) // while the message has no end
	orPanic(stream.Write([]byte("by ")))
	var rest bytes.Buffer
	_, err := rest.ReadFrom(stream)
	if !errors.Is(err, io.EOF) || rest.String() != string(start[len(start)/2:])+"by mqtt" {
		t.Errorf("got %d more bytes, and %v", rest.Len(), err)
	}
}

func TestWebSocketHandshakeCanBeCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, request *http.Request) {
		cancel()
		<-request.Context().Done()
	}))
	defer server.Close()
	broker := &url.URL{Scheme: "ws", Host: server.Listener.Addr().String()}
	if _, err := Dial(ctx, broker, Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
