//go:build e2e

package e2e

import (
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"syscall"
	"testing"

	"apdugate/build/internal/harness"
	"apdugate/drivers/sim"
)

const (
	proxyPassword = "SECRET-of-proxy"
	proxyKeys     = "proxy = 'http://me@127.0.0.1:3128'\nproxy_password_file = 'proxy.password'\n"
	proxyWithPass = "http://me:" + proxyPassword + "@127.0.0.1:3128"
	asPractice    = " --device gw-01 --ca pki/broker-ca.pem --cert pki/practice.pem --key pki/practice.key"
	throughProxy  = " --proxy http://me@127.0.0.1:3128 --proxy-password-file proxy.password"
	// allSchemes takes the place of the shipped listener, whose TLS settings follow it.
	allSchemes = "listener 1883\nlistener 9001\nprotocol websockets\n" +
		"listener 9443\nprotocol websockets\ncertfile PKI/broker.pem\nkeyfile PKI/broker.key\nlistener 8883"
)

// newClosedSite has a broker and a responder whose names only tinyproxy can look up.
func newClosedSite(t *testing.T) *site {
	dir := t.TempDir()
	s := &site{Site: harness.Site{T: t, Dir: dir}, t: t, dir: dir, program: "apdugate"}
	s.run("apdugatectl pki init --client practice,operator --ocsp-url http://ocsp.test:8880" +
		" --host broker.test,localhost,127.0.0.1,192.0.2.9")
	s.write("proxy.password", "\uFEFF"+proxyPassword+"\r\n")
	return s
}

func (s *site) startTinyproxy(port, more string) *process {
	s.t.Helper()
	s.write("proxy.hosts", "127.0.0.1 localhost broker.test ocsp.test files.test\n")
	s.write("tinyproxy.conf", "Port "+port+"\nListen 127.0.0.1\nLogLevel Info\nBasicAuth me "+proxyPassword+"\n"+more)
	tinyproxy := launch(s.t, s.dir, "unshare", "--mount", "sh", "-c",
		"mount --bind proxy.hosts /etc/hosts && exec stdbuf -oL tinyproxy -d -c tinyproxy.conf")
	tinyproxy.await("Accepting connections")
	return tinyproxy
}

// wantSaid looks for each part in what a command prints, and for no password.
// A first part of "!" says that it has to fail.
func (s *site) wantSaid(script string, parts ...string) {
	s.t.Helper()
	output, err := try(s.t, s.dir, script)
	fails := len(parts) > 0 && parts[0] == "!"
	if fails {
		parts = parts[1:]
	}
	if (err != nil) != fails || !harness.Says(output, parts...) || strings.Contains(output, "SECRET") {
		s.t.Errorf("%s\n%v\n%s\nwant %q", script, err, output, parts)
	}
}

func (s *site) startSimGateway(variables string, edits ...string) *process {
	s.configure(edits...)
	return s.launch("env " + variables + " apdugatectl sim gateway gateway.toml")
}

// beforeResponder is a server, not yet started, that gives the site's responder another address.
func beforeResponder() *httptest.Server {
	return httptest.NewUnstartedServer(httputil.NewSingleHostReverseProxy(must(url.Parse("http://127.0.0.1:8880"))))
}

func TestProxyCarriesEveryScheme(t *testing.T) {
	s := newClosedSite(t)
	s.run("touch passwords; mosquitto_passwd -b passwords gw-01 pw; mosquitto_passwd -b passwords practice pw")
	s.write("pw", "pw")
	s.startBroker("listener 8883", strings.ReplaceAll(allSchemes, "PKI", s.path("pki")),
		"require_certificate true", "", "use_identity_as_username true", "password_file "+s.path("passwords"))
	s.startResponder()
	tinyproxy := s.startTinyproxy("3128", "")
	s.write("gdo.apdu", "00 B0 82 00 00")
	for _, broker := range []string{
		"mqtts://broker.test:8883", "mqtt://broker.test:1883", "ws://broker.test:9001", "wss://broker.test:9443/mqtt",
		"mqtts://localhost:8883",
	} {
		gateway := s.startSimGateway("", "device =", proxyKeys+"device =", "mqtts://localhost:8883", broker,
			"[trust]", "allow_plaintext = true\nusername = 'gw-01'\npassword_file = 'pw'\n[trust]")
		gateway.await("msg=connected")
		connect := "CONNECT " + must(url.Parse(broker)).Host
		tinyproxy.await(connect)
		s.wantSaid("apdugatectl send gdo.apdu --signer-cert pki/signer.pem --signer-key pki/signer.key"+
			" --allow-plaintext --username practice --password-file pw --broker "+broker+asPractice+throughProxy, "9000")
		tinyproxy.await(connect)
		tinyproxy.await("POST http://ocsp.test:8880")
		if strings.HasPrefix(broker, "wss") {
			s.diagnose("ok proxy broker.test:9443 is open through the proxy 127.0.0.1:3128",
				"ok TLS", "ok login", "ok OCSP")
		}
		gateway.stop(syscall.SIGKILL)
	}
}

func TestProxyFaultsAreNamedAndMendedByAReload(t *testing.T) {
	s := newClosedSite(t)
	s.startBroker()
	s.startResponder()
	cards := "apdugatectl cards" + asPractice + " --broker mqtts://broker.test"
	s.wantSaid(cards, "!", "set proxy (--proxy)")
	s.wantSaid(cards+throughProxy, "!", "the proxy 127.0.0.1:3128 cannot be reached: connection refused")
	s.startTinyproxy("3128", "ConnectPort 8883\nConnectPort 1\n")
	s.wantSaid(cards+" --proxy 127.0.0.1:3128", "!", "wants a user name and password (407")
	s.wantSaid(cards+" --proxy "+proxyWithPass, "!", "takes no password")
	s.wantSaid(cards+" --proxy me@127.0.0.1:3128 --proxy-password-file SECRET", "!", "the proxy's password file")
	s.wantSaid(cards+":8884"+throughProxy, "!", "does not allow broker.test:8884", "only to port 443")
	s.wantSaid(cards+":1"+throughProxy, "!", "could not reach broker.test:1")

	// With only the responder behind the proxy, the fault goes into a reply.
	responder := beforeResponder()
	responder.TLS = s.tlsOf("broker")
	responder.StartTLS()
	defer responder.Close()
	s.write("proxy.password", "SECRET-but-wrong")
	edits := []string{"device =", proxyKeys + "no_proxy = ['localhost']\ndevice ="}
	gateway := s.startSimGateway("SSL_CERT_FILE=pki/broker-ca.pem", edits...)
	gateway.await("msg=connected")
	s.write("gdo.apdu", "00 B0 82 00 00")
	send := "apdugatectl send gdo.apdu" + sendFlags
	s.wantSaid(send, "!", "1032", "the proxy 127.0.0.1:3128 refused the user name or password")
	s.wantSaid("apdugate doctor --config gateway.toml", "!", "refused the user name or password")
	s.wantSaid("apdugate report --config gateway.toml -o r.tgz; tar xzOf r.tgz", "proxy_password_file")

	s.write("proxy.password", proxyPassword)
	second := s.startTinyproxy("3129", "")
	secure := strings.Replace(responder.URL, "127.0.0.1", "broker.test", 1)
	s.configure(edits[0], strings.Replace(edits[1], "3128", "3129", 1), "[trust]", "[trust]\nocsp_url = '"+secure+"'")
	s.run("apdugate reload --config gateway.toml")
	s.wantSaid(send, "9000")
	second.await("CONNECT " + strings.TrimPrefix(secure, "https://"))
	if strings.Contains(gateway.log(), "SECRET") {
		t.Errorf("the log has a password:\n%s", gateway.log())
	}
}

func TestProxyFromVariables(t *testing.T) {
	s := newClosedSite(t)
	s.startBroker()
	s.startResponder()
	s.startTinyproxy("3128", "")
	gateway := s.startSimGateway("HTTPS_PROXY="+proxyWithPass, "localhost", "broker.test")
	gateway.await("msg=connected")
	s.diagnose(`ok way out going by the agent's proxy variables \(HTTPS_PROXY\)`, "ok proxy", "ok login")
	s.wantSaid("apdugate status --json --config gateway.toml", "http://REMOVED@127.0.0.1:3128")
	cards := " apdugatectl cards --broker mqtts://broker.test" + asPractice
	s.wantSaid("all_proxy="+proxyWithPass+cards, "eGK")
	s.wantSaid("HTTPS_PROXY="+proxyWithPass+cards+" --proxy none", "!", "name server")

	secured := httptest.NewUnstartedServer(tunnelTo("127.0.0.1:8883"))
	secured.TLS = s.tlsOf("broker")
	secured.StartTLS()
	defer secured.Close()
	s.wantSaid("SSL_CERT_FILE=pki/broker-ca.pem HTTPS_PROXY="+secured.URL+cards, "eGK")

	gateway.stop(syscall.SIGKILL)
	s.diagnose(`skip way out going by this shell's proxy variables \(none\)`, "FAIL name lookup .* set proxy")
}

// The variables are there for other traffic, and broker and responder are reached directly.
func TestAVariableDoesNotCutOffADirectWay(t *testing.T) {
	s := newClosedSite(t)
	s.run("ip address add 192.0.2.9/32 dev lo") // in this namespace, as an address that is not loopback
	t.Cleanup(func() { s.run("ip address del 192.0.2.9/32 dev lo") })
	s.startBroker()
	s.startResponder()
	responder := beforeResponder()
	responder.Listener.Close()
	responder.Listener = must(new(net.ListenConfig).Listen(t.Context(), "tcp", "192.0.2.9:0"))
	responder.Start()
	defer responder.Close()
	tinyproxy := s.startTinyproxy("3128", "ConnectPort 443\n")
	gateway := s.startSimGateway("HTTPS_PROXY="+proxyWithPass+" ALL_PROXY=127.0.0.1:3128",
		"localhost", "192.0.2.9", "[trust]", "[trust]\nocsp_url = '"+responder.URL+"'")
	gateway.await("msg=connected")
	tinyproxy.await("CONNECT 192.0.2.9:8883")
	s.write("gdo.apdu", "00 B0 82 00 00")
	s.wantSaid("apdugatectl send gdo.apdu"+sendFlags, "9000")
	tinyproxy.await("POST " + responder.URL)
	s.diagnose("warn proxy .* does not allow .* the broker is reached directly", "ok TCP", "ok login")

	cards := "apdugatectl cards --broker mqtts://192.0.2.9" + asPractice
	s.wantSaid(cards+throughProxy, "!", "does not allow") // a configured proxy is the only way

	opening := httptest.NewUnstartedServer(nil)
	opening.Config.ErrorLog = log.New(io.Discard, "", 0)
	opening.StartTLS()
	defer opening.Close()
	opener := httptest.NewServer(tunnelTo(opening.Listener.Addr().String()))
	defer opener.Close()
	s.wantSaid("HTTPS_PROXY="+opener.URL+" "+cards, "eGK")

	silent := must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	defer silent.Close()
	s.wantSaid("HTTPS_PROXY="+silent.Addr().String()+" "+cards, "eGK")
}

// tunnelTo is a proxy whose every tunnel ends at one address.
func tunnelTo(address string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		fmt.Fprint(conn, "HTTP/1.1 200 OK\r\n\r\n")
		joinTo(conn, address)
	}
}

func joinTo(client net.Conn, address string) {
	defer client.Close()
	server, err := net.Dial("tcp", address)
	if err != nil {
		return
	}
	go func() {
		_, _ = io.Copy(server, client)
		server.Close()
	}()
	_, _ = io.Copy(client, server)
}

// shareByALPN ends TLS on port 443, and hangs up on whoever has not asked for one of its backends.
func (s *site) shareByALPN(backends map[string]string) {
	config := s.tlsOf("broker")
	for name := range backends {
		config.NextProtos = append(config.NextProtos, name)
	}
	listener := must(tls.Listen("tcp", "127.0.0.1:443", config))
	s.t.Cleanup(func() { listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				secured := conn.(*tls.Conn)
				_ = secured.Handshake() // after a failure there is no backend
				joinTo(secured, backends[secured.ConnectionState().NegotiatedProtocol])
			}()
		}
	}()
}

func TestPortSharedByALPN(t *testing.T) {
	s := newClosedSite(t)
	s.write("open.conf", "user root\nallow_anonymous true\n"+
		"listener 1883 127.0.0.1\nlistener 9001\nprotocol websockets\n")
	s.launch("mosquitto -c open.conf").await("mosquitto version", "running")
	s.shareByALPN(map[string]string{"x-amzn-mqtt-ca": "127.0.0.1:1883", "mqtt-ws": "127.0.0.1:9001"})
	names := map[string]string{"mqtts://localhost:443": "x-amzn-mqtt-ca", "wss://localhost/mqtt": "mqtt-ws"}
	for broker, name := range names {
		gateway := s.startSimGateway("", "mqtts://localhost:8883", broker)
		gateway.await("no connection to the broker", "mqtt.alpn")
		s.configure("mqtts://localhost:8883", broker, "[trust]", "alpn = ['"+name+"']\n[trust]")
		s.run("apdugate reload --config gateway.toml")
		gateway.await("msg=connected")
		s.diagnose("ok TLS .* ALPN chose "+name, "ok login")
		cards := "apdugatectl cards --broker " + broker + asPractice
		s.wantSaid(cards+" --alpn "+name, "eGK")
		s.wantSaid("APDUGATE_ALPN=wrong "+cards, "!", `takes none of the ALPN names ["wrong"]`)
		gateway.stop(syscall.SIGKILL)
		s.configure("mqtts://localhost:8883", broker)
		s.diagnose("FAIL login .* ALPN name in mqtt.alpn")
	}
}

func TestBrokerCertificateWithoutSubjectAltName(t *testing.T) {
	s := newSite(t)
	s.run("openssl req -new -key pki/broker.key -subj /CN=localhost |" +
		" openssl x509 -req -CA pki/broker-ca.pem -CAkey pki/broker-ca.key -out pki/broker.pem")
	s.startBroker()
	s.configure()
	const advice = "reissue it with subjectAltName = DNS:localhost"
	s.diagnose("FAIL TLS .* fix: " + advice)
	s.wantSaid("apdugatectl cards --broker mqtts://localhost"+asPractice, "!", advice)
}

func TestProxyUnderSystemd(t *testing.T) {
	s := newClosedSite(t)
	s.run("apdugatectl release key release")
	files := httptest.NewServer(http.FileServer(http.Dir(s.dir)))
	defer files.Close()
	s.startBroker()
	s.startResponder()
	tinyproxy := s.startTinyproxy("3128", "")
	d := &deployment{
		container: newContainer(s, "bookworm"), card: sim.Record(must(sim.NewEGK())),
		files: strings.Replace(files.URL, "127.0.0.1", "files.test", 1),
	}
	d.installPackage("1.0.0")
	configuration := strings.NewReplacer("pki/", "", "localhost", "broker.test",
		"state_dir = \"state\"\ncontrol_socket = \"control.sock\"\n", "").Replace(gatewayConfiguration) + quickTrial
	s.write("config.toml", configuration)
	s.write("keys.toml", proxyKeys+configuration)
	s.write("proxy.conf", "[Service]\nEnvironment=HTTPS_PROXY="+proxyWithPass+"\n")
	d.want(`cd /mnt; install -m 640 -g apdugate pki/gw-01.* pki/*-ca.pem release.pub proxy.password *.toml /etc/apdugate
		install -D proxy.conf /etc/systemd/system/apdugate.service.d/proxy.conf
		systemctl daemon-reload; systemctl start apdugate`)
	tinyproxy.await("CONNECT broker.test:8883")
	d.insertCard()
	output, _ := d.try("apdugate doctor")
	if !harness.Says(output, "(from HTTPS_PROXY)", "the broker admits this gateway") {
		t.Errorf("doctor has not gone the service's way:\n%s", output)
	}

	d.want("cd /etc/apdugate; cp keys.toml config.toml; rm /etc/systemd/system/apdugate.service.d/proxy.conf" +
		"; systemctl daemon-reload; systemctl restart apdugate")
	d.wantServing("1.0.0")
	tinyproxy.await("POST http://ocsp.test:8880")
	d.sign(10, "1.1.0", d.built("1.1.0"))
	d.launch(d.rolloutCommand(10)).await("1.1.0 installing")
	tinyproxy.await("GET " + d.files + "/10/apdugate_1.1.0")
	d.want("! journalctl -u apdugate | grep SECRET")
}
