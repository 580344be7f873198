//go:build e2e

package e2e

import (
	"fmt"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"apdugate/drivers/sim"
)

func TestFleetStatusAndWatch(t *testing.T) {
	in := install(t, must(sim.NewEGK()))
	in.run("apdugatectl pki client operator; apdugatectl pki device gw-02; openssl req -new -key pki/gw-02.key -subj /CN=gw-02 | openssl x509 -req -CA pki/broker-ca.pem -CAkey pki/broker-ca.key -days 9 -out short.pem")
	in.write("second.toml", strings.NewReplacer("control.sock", "second.sock", "pki/gw-01.pem", "short.pem", "gw-01", "gw-02").Replace(gatewayConfiguration))
	watch := in.launch("apdugatectl fleet watch" + operatorFlags)
	watch.await("watching")
	second := in.launch("apdugatectl sim gateway second.toml")
	watch.await("gw-02", "online")
	in.pull()
	watch.await("gw-01", "CARD/REMOVED eGK Virtual PCD 00 00")
	second.stop(syscall.SIGKILL)
	watch.await("gw-02", "offline")
	want := regexp.MustCompile(`\ngw-01 +online +\S+ +2 +0 +idle\ngw-02 +offline .*\n  !  mqtt.cert expires in 8 days.*\n1 of 2 online`)
	if output := in.run("apdugatectl fleet status" + operatorFlags); !want.MatchString(output) {
		t.Errorf("got:\n%s", output)
	}
	in.broker.stop(syscall.SIGKILL)
	watch.await("was lost")
	in.startBroker()
	watch.await("the broker is back")
}

// TestTechnicianOnDebian13 follows docs/operations.md, where pcscd asks polkit.
func TestTechnicianOnDebian13(t *testing.T) {
	s := newSite(t)
	d := &deployment{container: newContainer(s, "trixie"), card: sim.Record(must(sim.NewEGK()))}
	s.startBroker()
	s.startResponder()
	d.installPackage("1.0.0")
	d.want("apdugate doctor", "!", "fix: sudo apdugate enrol")
	d.want("cd /mnt/pki; apdugate enrol --device gw-01 --broker mqtts://127.0.0.1 --client practice --ca broker-ca.pem --anchor signer-ca.pem")
	d.want("apdugate doctor", "!", "sudo apdugate enrol --cert FILE")
	s.run(fmt.Sprintf("apdugatectl pki device gw-01 --csr %q/etc/apdugate/device.csr", d.root))
	d.want("apdugate enrol --cert /mnt/gw-01.pem; systemctl restart apdugate; stat -c '%a %U:%G' /etc/apdugate/device.key", "640 root:apdugate")
	d.insertCard()
	d.wantServing("1.0.0")
	d.want("apdugate doctor --signer /mnt/pki/signer.pem", "ok pcscd", "ok ACL", "ok OCSP", "ok sealing on; may send plain requests: practice")

	// The kernel says who calls.
	d.want(`systemd-sysusers --inline 'u stranger' 'm reader adm' 'm tech apdugate-admin'
		for user in stranger reader tech; do for command in status selftest; do
			if setpriv --reuid $user --regid $user --init-groups apdugate $command >/dev/null 2>&1; then printf '%s,' "$user $command"; fi
		done; done | sed 's/.*/[&]/'`, "[reader status,tech status,tech selftest,]")
	d.want("journalctl --sync; journalctl -o cat PRIORITY=6 APDUGATE_USER=tech", "local action user=tech op=selftest")
	d.want("journalctl -o cat PRIORITY=4 APDUGATE_USER=stranger", "refused a local user")
	d.want("journalctl -u apdugate -o cat APDUGATE_CLIENT=practice APDUGATE_COUNTER=1 APDUGATE_CODE=0", "call client=practice", "signer=signer")
	d.want("cd /tmp; apdugate report -o r.tgz; tar xzOf r.tgz", "call client=practice", "ok pcscd", "ActiveState=active")

	// Root would pass each of these.
	d.want("chmod g= /etc/apdugate/device.key; apdugate doctor", "!", "permission denied", "sudo chgrp apdugate /etc/apdugate/device.key")
	d.want("chmod g=r /etc/apdugate/device.key; rm /usr/share/polkit-1/rules.d/50-apdugate.rules; systemctl restart polkit; apdugate doctor", "!", "FAIL polkit pcscd refused access")
	d.want(`systemctl stop apdugate; install -m 600 /dev/null /dev/spidev0.0
		printf '[[reader]]\ndriver = "pn532"\nname = "front"\nbus = "spi"\nport = "SPI0.0"\n' >>/etc/apdugate/config.toml; apdugate doctor`,
		"!", `/dev/spidev0.0 may not be opened fix: the user has to be in the group "spi"`)
}
