package egress_test

import (
	"bufio"
	"context"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"apdugate/agent/internal/egress"
)

// These proxies misbehave in ways that tinyproxy, in build/e2e, does not.

const password = `SECRET %41:/@#"ü\` //nolint:gosec // made up

var target = &url.URL{Scheme: "wss", Host: "broker.test:8883"}

func listen(t *testing.T, serve func(net.Conn)) (address string) {
	listener := must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	t.Cleanup(func() { listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			serve(conn)
			conn.Close()
		}
	}()
	return listener.Addr().String()
}

func fakeProxy(t *testing.T, answer func(net.Conn, *http.Request)) (address string) {
	return listen(t, func(conn net.Conn) {
		if request, err := http.ReadRequest(bufio.NewReader(conn)); err == nil {
			answer(conn, request)
		}
	})
}

func routeThrough(address string) egress.Route {
	return must(egress.New(egress.Settings{Proxy: `http://DOMAIN\me@` + address, Password: password}, nil))
}

func loginOf(request *http.Request) string {
	encoded := strings.TrimPrefix(request.Header.Get("Proxy-Authorization"), "Basic ")
	return string(must(base64.StdEncoding.DecodeString(encoded)))
}

func get(ctx context.Context, transport http.RoundTripper, address string) (string, error) {
	response, err := transport.RoundTrip(must(http.NewRequestWithContext(ctx, http.MethodGet, address, nil)))
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return string(body), err
}

type countingConn struct {
	net.Conn
	count *int
}

func (c countingConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	*c.count += n
	return n, err
}

func TestTunnelCarriesTheLoginAndLosesNoByte(t *testing.T) {
	address := fakeProxy(t, func(conn net.Conn, request *http.Request) {
		fmt.Fprintf(conn, "HTTP/1.0 200 OK\nContent-Length: 5\n\n%s %s %s",
			request.Method, request.RequestURI, loginOf(request))
	})
	fromVariable := egress.Variables{"HTTPS_PROXY": "http://DOMAIN%5Cme:" + url.PathEscape(password) + "@" + address}
	for _, route := range []egress.Route{routeThrough(address), must(egress.New(egress.Settings{}, fromVariable))} {
		var count int
		conn := must(route.Ways(target)[0].Dial(t.Context(), "bücher.test:8883", func(raw net.Conn) net.Conn {
			return countingConn{raw.(*net.TCPConn), &count}
		}))
		got := string(must(io.ReadAll(conn)))
		conn.Close()
		if got != `CONNECT xn--bcher-kva.test:8883 DOMAIN\me:`+password || count != len(got) {
			t.Errorf("got %q, of which the wrapper saw %d bytes", got, count)
		}
	}
}

func TestProxyFaultsAreNamedWithoutSecrets(t *testing.T) {
	const tinyproxy = "\r\nServer: tinyproxy/1.11\r\n\r\n"
	for answer, want := range map[string]string{
		"HTTP/1.1 407 LOGIN\r\nProxy-Authenticate: Basic\r\n\r\nLOGIN": "refused the user name or password (407",
		"HTTP/1.1 407 No\r\nProxy-Authenticate: NTLM\r\n\r\n":          "wants a login by NTLM",
		"HTTP/1.1 401 No" + tinyproxy:                                  "refused the user name or password (401",
		"HTTP/1.1 403 \x1b[2J" + tinyproxy:                             "does not allow broker.test:8883 (403",
		"HTTP/1.1 503 No\r\nX-Squid-Error: ERR_DNS_FAIL 0\r\n\r\n":     "could not reach broker.test:8883 (503",
		"HTTP/1.1 405 No" + tinyproxy:                                  "it may be a web server",
		"SSH-2.0-LOGIN\r\n\r\n":                                        "does not answer in HTTP",
		"HTTP/1.1 200 OK\r\n LOGIN\r\n\r\n":                            "does not answer in HTTP",
		"":                                                             "hung up without an answer",
	} {
		route := routeThrough(fakeProxy(t, func(conn net.Conn, request *http.Request) {
			fmt.Fprint(conn, strings.ReplaceAll(answer, "LOGIN", loginOf(request)))
		}))
		_, tunnelErr := route.Ways(target)[0].Dial(t.Context(), target.Host, nil)
		_, plainErr := get(t.Context(), egress.Transport{Route: route}, "http://"+target.Host)
		_, secureErr := get(t.Context(), egress.Transport{Route: route}, "https://"+target.Host)
		for i, err := range []error{tunnelErr, plainErr, secureErr} {
			got := fmt.Sprint(err)
			if !strings.Contains(got, want) || strings.Contains(got, "SECRET") || strings.ContainsAny(got, "\x1b\\") {
				t.Errorf("%q, way %d: got %v", answer, i, err)
			}
		}
	}
}

func TestWaitsForAProxyAreBounded(t *testing.T) {
	endless := routeThrough(fakeProxy(t, func(conn net.Conn, _ *http.Request) {
		_, err := fmt.Fprint(conn, "HTTP/1.1 200 OK\r\n")
		for err == nil {
			_, err = fmt.Fprint(conn, "More: "+strings.Repeat("x", 999)+"\r\n")
		}
	}))
	_, err := endless.Ways(target)[0].Dial(t.Context(), target.Host, nil)
	if !strings.Contains(fmt.Sprint(err), "over 64 KiB") {
		t.Errorf("got %v", err)
	}
	if _, err := get(t.Context(), egress.Transport{Route: endless}, "http://ocsp.test"); err == nil {
		t.Error("an endless header is taken")
	}

	for _, scheme := range []string{"http", "https"} {
		ctx, giveUp := context.WithCancel(t.Context())
		closed := make(chan struct{})
		slow := routeThrough(fakeProxy(t, func(conn net.Conn, _ *http.Request) {
			fmt.Fprint(conn, "HTTP/1.1 2")
			giveUp()
			_, _ = io.Copy(io.Discard, conn)
			close(closed)
		}))
		_, err := get(ctx, egress.Transport{Route: slow}, scheme+"://ocsp.test")
		if !strings.Contains(fmt.Sprint(err), "gave no answer in time") {
			t.Errorf("%s: got %v", scheme, err)
		}
		<-closed
	}
}

func TestAProxyThatIsAwayIsNamed(t *testing.T) {
	server := httptest.NewServer(nil)
	server.Close()
	address := server.Listener.Addr().String()
	_, err := get(t.Context(), egress.Transport{Route: routeThrough(address)}, "http://ocsp.test")
	if !strings.HasPrefix(fmt.Sprint(err), "the proxy "+address+" cannot be reached: connection refused") {
		t.Errorf("got %v", err)
	}
}

func TestPlainHTTPIsForwarded(t *testing.T) {
	transport := egress.Transport{Route: routeThrough(fakeProxy(t, func(conn net.Conn, request *http.Request) {
		fmt.Fprintf(conn, "HTTP/1.0 %s X\r\n\r\n%s %s", request.URL.Path[1:], request.RequestURI, loginOf(request))
	}))}
	got := must(get(t.Context(), transport, "http://ocsp.test/404"))
	if got != `http://ocsp.test/404 DOMAIN\me:`+password {
		t.Errorf("got %q", got)
	}
	if _, err := get(t.Context(), transport, "http://ocsp.test/502"); !errors.Is(err, egress.ErrUnsure) {
		t.Errorf("got %v", err)
	}
}

func relay(client net.Conn, address string) {
	server := must(new(net.Dialer).DialContext(context.Background(), "tcp", address))
	go func() {
		_, _ = io.Copy(server, client)
		server.Close()
	}()
	_, _ = io.Copy(client, server)
}

func TestHTTPSIsVerifiedEndToEndAndGetsNoLogin(t *testing.T) {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if loginOf(request) == "" {
			fmt.Fprint(w, "no login")
		}
	}))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	roots := x509.NewCertPool()
	transport := egress.Transport{Roots: func() *x509.CertPool { return roots }}
	transport.Route = routeThrough(fakeProxy(t, func(conn net.Conn, _ *http.Request) {
		fmt.Fprint(conn, "HTTP/1.1 200 OK\r\n\r\n")
		relay(conn, server.Listener.Addr().String())
	}))
	const name = "https://example.com" // in httptest's certificate; the proxy above never looks it up
	if _, err := get(t.Context(), transport, name); !strings.Contains(fmt.Sprint(err), "may be opening TLS") {
		t.Errorf("got %v", err)
	}
	roots.AddCert(server.Certificate())
	if got := must(get(t.Context(), transport, name)); got != "no login" {
		t.Errorf("got %s", got)
	}
}

func TestAVariableMayNameSOCKS(t *testing.T) {
	address := listen(t, func(conn net.Conn) {
		_, _ = io.ReadFull(conn, make([]byte, 3))
		_, _ = conn.Write([]byte{5, 0})
		request := make([]byte, 5+len("broker.test")+2)
		_, _ = io.ReadFull(conn, request)
		_, _ = conn.Write(append([]byte{5, 0, 0, 1, 0, 0, 0, 0, 0, 0}, request[5:len(request)-2]...))
	})
	route := must(egress.New(egress.Settings{}, egress.Variables{"HTTPS_PROXY": "socks5://" + address}))
	conn := must(route.Ways(target)[0].Dial(t.Context(), target.Host, nil))
	defer conn.Close()
	if got := must(io.ReadAll(conn)); string(got) != "broker.test" {
		t.Errorf("got %q", got)
	}
}
