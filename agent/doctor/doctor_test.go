package doctor_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"math/big"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"github.com/eclipse/paho.mqtt.golang/packets"

	"apdugate/agent/doctor"
	"apdugate/scenario/devpki"
)

// These are the faults that need no broker or pcscd. build/e2e has the rest.

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

const configuration = `device = "gw-01"
control_socket = "control.sock"
state_dir = "state/not/made/yet"
access = [{client = "c", mandant = "m", workplaces = ["w"]}]
reader = [{driver = "sim", name = "none"}]
mqtt = {brokers = ["mqtt://127.0.0.1:1"], cert = "device.pem", key = "device.key"}
trust = {anchors = ["ca.pem"]}
`

type patient struct {
	t       *testing.T
	dir     string
	ca      *devpki.Identity
	options doctor.Options
}

func newPatient(t *testing.T) *patient {
	p := &patient{t: t, dir: t.TempDir(), ca: must(devpki.SelfSigned(devpki.CA("ca")))}
	p.options = doctor.Options{Path: filepath.Join(p.dir, "config.toml"), Sys: fstest.MapFS{}, Synchronised: func() bool { return true }}
	must(0, must(p.ca.Issue(devpki.Client("gw-01"))).Save(filepath.Join(p.dir, "device")))
	p.write("ca.pem", p.ca.CertPEM())
	p.configure("", "")
	return p
}

func (p *patient) write(name string, content []byte) {
	must(0, os.WriteFile(filepath.Join(p.dir, name), content, 0o600))
}

func (p *patient) configure(old, text string) {
	p.write("config.toml", []byte(strings.Replace(configuration, old, text, 1)))
}

func (p *patient) anchorValid(from, until time.Duration) {
	template := devpki.CA("other")
	template.NotBefore, template.NotAfter = time.Now().Add(from), time.Now().Add(until)
	p.write("ca.pem", must(devpki.SelfSigned(template)).CertPEM())
}

func (p *patient) signerAskedAt(responder http.Handler) {
	server := httptest.NewServer(responder)
	if p.t.Cleanup(server.Close); responder == nil {
		server.Close()
	}
	p.options.Signer = must(p.ca.Issue(devpki.Signer("signer", server.URL))).Chain()
}

func (p *patient) sys(files ...string) {
	sys := fstest.MapFS{}
	for pair := range slices.Chunk(files, 2) {
		sys[pair[0]] = &fstest.MapFile{Data: []byte(pair[1] + "\n")}
	}
	p.options.Sys = sys
}

func (p *patient) examine() (lines string) {
	doctor.Examine(p.t.Context(), p.options, func(f doctor.Finding) {
		if lines += fmt.Sprintf("%s %s: %s => %s\n", f.Verdict, f.Check, f.Detail, f.Fix); (f.Fix != "") != (f.Verdict == doctor.Failed || f.Verdict == doctor.Warned) {
			p.t.Errorf("got %+v", f)
		}
	})
	return lines
}

// refusingBroker does what some brokers do, and Mosquitto's ACL file never does.
func refusingBroker(t *testing.T) (address string) {
	listener := must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	t.Cleanup(func() { listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			for packet, err := packets.ReadPacket(conn); err == nil; packet, err = packets.ReadPacket(conn) {
				answer := []byte{0x20, 2, 0, 0}
				if id := packet.Details().MessageID; id != 0 {
					answer = []byte{0x90, 3, byte(id >> 8), byte(id), 0x80}
				}
				_, _ = conn.Write(answer)
			}
			conn.Close()
		}
	}()
	return listener.Addr().String()
}

func TestFaultsAreNamed(t *testing.T) {
	const day, throttled = 24 * time.Hour, "devices/platform/soc/soc:firmware/get_throttled"
	healthy := newPatient(t).examine()
	for says, spoil := range map[string]func(*patient){
		`fail configuration: .*config.toml:1: unknown key "devise".* => correct the file`: func(p *patient) { p.configure("device", "devise") },
		`fail configuration: .*device.pem: no such file.* => .*enrol --cert`:              func(p *patient) { os.Remove(filepath.Join(p.dir, "device.pem")) },
		`fail configuration: the key .* does not belong`:                                  func(p *patient) { p.write("device.pem", p.ca.CertPEM()) },
		`fail configuration: the trust anchor "gw-01" is not a CA`:                        func(p *patient) { p.configure("ca.pem", "device.pem") },
		`warn configuration: every user can read .* => sudo chmod`:                        func(p *patient) { must(0, os.Chmod(filepath.Join(p.dir, "device.key"), 0o644)) }, //nolint:gosec // that is the fault
		`warn configuration: maintenance is on`:                                           func(p *patient) { p.configure("trust", "maintenance.enabled = true\ntrust") },

		`fail trust: every trust anchor is distrusted.* => add another`: func(p *patient) { p.configure("anchors", `distrust = ["ca.pem"], anchors`) },
		`fail trust: the revocations in .* cannot be read.* => restore or remove`: func(p *patient) {
			p.configure("state/not/made/yet", ".")
			p.write("revocations-1.json", []byte("{"))
		},
		`fail signer: .* => .*take it out of trust.distrust`: func(p *patient) {
			p.configure("anchors", `distrust = ["ca.pem"], anchors`)
			p.signerAskedAt(nil)
		},

		`fail clock: .* before this program was built`:       func(p *patient) { p.options.Built = time.Now().Add(9 * day) },
		`fail clock: .* trust.anchors is valid only from`:    func(p *patient) { p.anchorValid(day, 99*day) },
		`warn clock: .* not synchronised`:                    func(p *patient) { p.options.Synchronised = func() bool { return false } },
		`fail certificates: trust.anchors \(other\) expired`: func(p *patient) { p.anchorValid(-9*day, -day) },
		`warn certificates: trust.anchors \(other\) expires`: func(p *patient) { p.anchorValid(-day, 9*day) },

		`warn OCSP: it is off`:                             func(p *patient) { p.configure("anchors", "ocsp = 'off', anchors") },
		`fail OCSP: the responder is unreachable`:          func(p *patient) { p.configure("anchors", "ocsp_url = 'http://127.0.0.1:1', anchors") },
		`fail OCSP: .* unreachable.* => have the firewall`: func(p *patient) { p.signerAskedAt(nil) },
		`ok OCSP: the responder says`:                      func(p *patient) { p.signerAskedAt(&devpki.Responder{CA: p.ca}) },
		`fail OCSP: .* => check the clock and trust.ocsp_url`: func(p *patient) {
			p.signerAskedAt(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<html>a captive portal") }))
		},
		`fail OCSP: .* => add the responder's certificate`: func(p *patient) {
			p.signerAskedAt(&devpki.Responder{CA: &devpki.Identity{Cert: p.ca.Cert, Key: must(devpki.SelfSigned(devpki.CA("another"))).Key}})
		},
		`fail TLS: the broker's certificate is not valid now`: func(p *patient) {
			template, broker := devpki.Server("broker", "127.0.0.1"), httptest.NewUnstartedServer(nil)
			template.NotAfter = time.Now().Add(-time.Minute)
			broker.TLS, broker.Config.ErrorLog = &tls.Config{Certificates: []tls.Certificate{must(p.ca.Issue(template)).TLS()}}, log.New(io.Discard, "", 0)
			broker.StartTLS()
			p.t.Cleanup(broker.Close)
			p.configure(`mqtt://127.0.0.1:1"]`, fmt.Sprintf(`mqtts://%s"], ca = "ca.pem"`, broker.Listener.Addr()))
		},
		`fail ACL: the broker refused the subscription`: func(p *patient) { p.configure("127.0.0.1:1", refusingBroker(p.t)) },
		`fail signer: .*revoked`: func(p *patient) {
			p.signerAskedAt(&devpki.Responder{CA: p.ca, Lookup: func(*big.Int) (devpki.Standing, error) {
				return devpki.Standing{Issued: true, RevokedAt: time.Now().Add(-time.Minute)}, nil
			}})
		},
		`fail anchors: .* add its CA`: func(p *patient) { p.signerAskedAt(nil); p.anchorValid(-day, 99*day) },

		`fail PN532: .*/dev/spidev99.0 does not exist => put dtparam=spi=on`: func(p *patient) { p.configure(`"sim"`, `"pn532", bus = "spi", port = "SPI99.0"`) },
		`fail kernel driver: pn533_usb holds the USB reader at 1-1.2:1.0.* => sudo modprobe -r pn533_usb`: func(p *patient) {
			p.configure(`"sim", name = "none"`, `"pcsc"`)
			p.sys("bus/usb/drivers/pn533_usb/bind", "", "bus/usb/drivers/pn533_usb/1-1.2:1.0/driver", "")
		},

		`fail LEDs: an LED is dark: busy: .* => `: func(p *patient) { p.configure("trust", "leds.busy = 'none'\ntrust") },

		`fail access: \[\[access]] 1, for c, reaches no reader with "back" => .*write "none"`: func(p *patient) {
			p.configure(`["w"]`, `["w"], readers = ["back"]`)
		},

		`fail power: under-voltage`: func(p *patient) { p.sys(throttled, "50005") },
		`fail power: under-voltage: readers`: func(p *patient) {
			p.sys("class/hwmon/hwmon1/name", "rpi_volt", "class/hwmon/hwmon1/in0_lcrit_alarm", "1")
		},
		`warn power: .* since the last boot`: func(p *patient) { p.sys(throttled, "50000") },
		`ok power`:                           func(p *patient) { p.sys(throttled, "0") },
	} {
		p, pattern := newPatient(t), regexp.MustCompile(says)
		spoil(p)
		if got := p.examine(); !pattern.MatchString(got) || pattern.MatchString(healthy) {
			t.Errorf("want %s, and only after the fault; got:\n%s", says, got)
		}
	}
}
