//go:build e2e

package e2e

import (
	"fmt"
	"net"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/creack/pty"

	"apdugate/drivers/sim"
)

// diagnose runs doctor, and wants each pattern in its output, with white space evened out.
func (s *site) diagnose(patterns ...string) {
	s.t.Helper()
	output, err := try(s.t, s.dir, "apdugate doctor --config gateway.toml")
	words := strings.Join(strings.Fields(output), " ")
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(words) || (err != nil) != strings.Contains(words, "FAIL") {
			s.t.Errorf("want %s; got %v and:\n%s", pattern, err, output)
		}
	}
}

func TestDoctorBesideAHealthyAgent(t *testing.T) {
	in := install(t, must(sim.NewEGK()))
	session := in.open(in.dial(), gw01)
	in.diagnose("ok agent", "ok name lookup", "ok TCP", "ok TLS", "ok login", "ok ACL", "ok device name", "ok OCSP", "ok pcscd", "ok reader Virtual PCD 00 00")
	must(session.Finish(t.Context(), readGDO))
	if wantCommands(t, in.card, "00B0820000"); strings.Contains(in.gateway.log(), "WARN") {
		t.Errorf("the agent was disturbed:\n%s", in.gateway.log())
	}

	in.write("twin.toml", strings.NewReplacer("control.sock", "twin.sock", "[trust]", "client_id = 'twin'\n[trust]").Replace(gatewayConfiguration))
	twin := in.launch("apdugatectl sim gateway twin.toml")
	twin.await("msg=connected")
	in.diagnose(`FAIL device name another gateway answers as "gw-01"`)
	twin.stop(syscall.SIGKILL)

	// A copy of the SD card has the same client id too.
	in.gateway.stop(syscall.SIGTERM)
	gateway := in.startGateway("[trust]", "client_id = 'twin'\n[trust]")
	in.launch("apdugatectl sim gateway twin.toml")
	for range 5 {
		gateway.await("msg=connected")
	}
	in.diagnose("FAIL device name .* copy of this SD card")
}

// refuseAllNames is a name server that knows nobody.
func refuseAllNames(s *site) (stop func()) {
	server := must(new(net.ListenConfig).ListenPacket(s.t.Context(), "udp", "127.0.0.1:53"))
	go func() {
		for query := make([]byte, 512); ; {
			size, from, err := server.ReadFrom(query)
			if err != nil {
				return
			}
			query[2], query[3] = 0x81, 0x83 // a response: NXDOMAIN
			_, _ = server.WriteTo(query[:size], from)
		}
	}()
	s.write("resolv.conf", "nameserver 127.0.0.1\n")
	s.run("mount --bind resolv.conf /etc/resolv.conf")
	s.t.Cleanup(func() { s.run("umount /etc/resolv.conf") })
	return func() { server.Close() }
}

func TestDoctorNamesNetworkFaults(t *testing.T) {
	s := newSite(t)
	broker := s.startBroker()
	s.startResponder()
	s.run("apdugatectl pki init --dir foreign")
	stopNameServer := refuseAllNames(s)
	s.run("ip route add 192.0.2.1 dev lo") // in this namespace, where it leads nowhere
	t.Cleanup(func() { s.run("ip route del 192.0.2.1") })
	for says, edits := range map[string][]string{
		"FAIL name lookup the name server does not know broker.invalid": {"localhost", "broker.invalid"},
		"FAIL TCP nothing listens on localhost:1":                       {"8883", "1"},
		"FAIL TCP there is no route":                                    {"localhost", "192.0.2.2"},
		"FAIL TCP 192.0.2.1:8883 does not answer fix: .*firewall":       {"localhost", "192.0.2.1"},
		"FAIL TLS .* CA that this gateway does not know":                {"pki/broker-ca", "foreign/broker-ca"},
		"FAIL TLS certificate is valid for 127.0.0.1, not 127.0.0.2":    {"localhost", "127.0.0.2"},
		"FAIL TLS the handshake failed.* TLS port":                      {"8883", "8880"},
		"FAIL login the broker does not take this gateway's cert":       {"pki/gw-01", "foreign/gw-01"},
		`FAIL ACL .* logs in as "gw-01", but its device is "gw-02"`:     {`"gw-01"`, `"gw-02"`},
	} {
		s.configure(edits...)
		s.diagnose(says, "FAIL agent it is not running")
	}
	stopNameServer()
	s.configure("localhost", "broker.invalid")
	s.diagnose("FAIL name lookup no name server answers")

	s.configure()
	s.launch("apdugatectl sim gateway gateway.toml").await("msg=connected")
	s.write("gdo.apdu", "00 B0 82 00 00")
	s.want("! send gdo.apdu --signer-cert foreign/signer.pem --signer-key foreign/signer.key => 1027")
	s.diagnose("FAIL anchors .* is not trusted here")
	for _, c := range [][2]string{
		{"read apdugate.gw-01.status", "warn ACL .* does not show the agent's status"},
		{"write apdugate.gw-01.reply", "FAIL ACL the agent's reply does not come back"},
		{"read apdugate.gw-01.request", "FAIL ACL the broker passes on nothing"},
	} {
		s.run("sed -i '/" + c[0] + "/d' pki/acl")
		must(0, broker.cmd.Process.Signal(syscall.SIGHUP))
		broker.await("Reloading config")
		s.diagnose(c[1])
	}

	broker.stop(syscall.SIGKILL)
	s.run("touch passwords; mosquitto_passwd -b passwords gw-01 right; echo wrong >password")
	s.startBroker("require_certificate true", "", "use_identity_as_username true", "password_file "+s.path("passwords"))
	s.configure(`cert = "pki/gw-01.pem"`, `username = "gw-01"`, `key = "pki/gw-01.key"`, `password_file = "password"`)
	s.diagnose("FAIL login the broker refused the login")
}

func TestDoctorNamesReaderAndDiskFaults(t *testing.T) {
	s := newSite(t)
	s.configure()
	s.diagnose("FAIL pcscd pcscd is not running")
	empty := startPCSCDWith(t, "")
	s.diagnose("FAIL reader pcscd runs, and sees no reader")
	empty.stop(syscall.SIGKILL)
	daemon := startPCSCD(t)
	s.configure("[trust]", "[[reader]]\ndriver = 'pcsc'\nmatch = 'Identiv'\n[trust]")
	s.diagnose(`FAIL reader no reader matches "Identiv"; pcscd has Virtual PCD`)
	must(0, daemon.cmd.Process.Signal(syscall.SIGSTOP))
	s.diagnose("FAIL pcscd pcscd does not answer")
	must(0, daemon.cmd.Process.Signal(syscall.SIGCONT))

	onPort := func(path string) {
		s.configure("[trust]", fmt.Sprintf("[[reader]]\ndriver = 'pn532'\nname = 'front'\nbus = 'uart'\nport = %q\n[trust]", path))
	}
	_, chip := serveTerminal(t)
	onPort(chip)
	s.diagnose(`ok PN532 "front" answers on /dev/pts/\d+, with firmware 1.6`)
	gateway := s.launch("apdugate run --config gateway.toml")
	gateway.await("no connection to the broker")
	s.diagnose(`ok PN532 "front" answers the agent`, "FAIL agent it is not connected to the broker")
	gateway.stop(syscall.SIGTERM)

	nobody, unwired, err := pty.Open()
	must(0, err)
	defer nobody.Close()
	onPort(unwired.Name())
	unwired.Close()
	s.diagnose("FAIL PN532 .* fix: .*TX goes to RX")
	s.launch("apdugate run --config gateway.toml").await("a reader driver cannot work")
	s.diagnose("ok agent", "FAIL PN532 .* fix: .*TX goes to RX")

	s.run("mkdir -p state; mount -t tmpfs -o size=1m small state")
	t.Cleanup(func() { s.run("umount -l state") })
	s.diagnose("FAIL disk only [01] MiB are free")
	s.run("mount -t tmpfs -o ro worn state")
	t.Cleanup(func() { s.run("umount -l state") })
	s.diagnose("FAIL disk .* read-only file system")
}
