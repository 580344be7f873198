//go:build e2e

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"apdugate/drivers/sim"
)

func TestOperatorsFilesAtMosquitto(t *testing.T) {
	in := install(t, must(sim.NewEGK()))
	in.write("read.apdu", "00 B0 82 00 00\n")
	in.write("password.txt", "\uFEFFsecret\r\n")
	in.run(`cd pki; pack="openssl pkcs12 -export -passout pass:secret"
		$pack -legacy -in practice.pem -inkey practice.key -certfile broker-ca.pem -out ../practice.p12
		$pack -in signer.pem -inkey signer.key -certfile signer-ca.pem -out ../signer.p12
		openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:secp256k1 -nodes -keyout odd.key -subj /CN=odd -out odd.pem
		openssl crl2pkcs7 -nocrl -certfile odd.pem -certfile broker-ca.pem -outform DER -out ../cas.p7b`)
	output := in.run(`apdugatectl send read.apdu --device gw-01 --broker mqtts://localhost --ca cas.p7b \
		--cert practice.p12 --key-password-file password.txt \
		--signer-cert signer.p12 --signer-key-password-file password.txt 2>&1`)
	if !strings.Contains(output, "9000") || strings.Count(output, `cas.p7b: skipped certificate 1 ("odd")`) != 1 {
		t.Errorf("got:\n%s", output)
	}
}

func TestTheServiceBetweenTheStepsOfEnrol(t *testing.T) {
	s := newSite(t)
	d := &deployment{container: newContainer(s, "bookworm")}
	d.installPackage("1.0.0")
	const (
		firstStep = "cd /mnt/pki; apdugate enrol --device gw-01 --broker mqtts://127.0.0.1 --client practice --anchor signer-ca.pem"
		state     = "; systemctl show -p SubState -p NRestarts -p StatusText apdugate"
	)
	awaitAgent := func() {
		eventually(t, "the agent", func() bool {
			output, _ := d.try("apdugate status --json")
			return strings.Contains(output, `"gw-01"`)
		})
	}
	s.write("password.txt", "secret\n")
	d.want(firstStep + " --proxy http://me@127.0.0.1:1 --proxy-password-file /mnt/password.txt")
	d.want("stat -c '%a %U:%G' /etc/apdugate/proxy-password", "640 root:apdugate")
	d.want("systemctl restart apdugate"+state, "SubState=dead", "NRestarts=0")
	d.want("journalctl --sync; journalctl -t apdugate", "staying off until it has its certificate")
	s.run(fmt.Sprintf("apdugatectl pki device gw-01 --csr %q/etc/apdugate/device.csr", d.root))
	d.want("apdugate enrol --cert /mnt/gw-01.pem")
	awaitAgent()

	// An older program's second step leaves the note behind, as does a copy by hand.
	d.want("cd /etc/apdugate; touch device.pem.pending; systemctl restart apdugate; rm device.pem")
	d.want("systemctl restart apdugate", "!")
	d.want("journalctl --sync; journalctl -t apdugate", "device.pem: no such file")

	// An older unit knows nothing of the note.
	s.write("older.conf", "[Service]\nExecCondition=\nExecStartPost=\n")
	d.want(`systemctl stop apdugate
		install -D -m 644 /mnt/older.conf /etc/systemd/system/apdugate.service.d/older.conf; systemctl daemon-reload`)
	d.want(firstStep+"; systemctl start apdugate"+state, "SubState=running", "NRestarts=0", "waits for its certificate")
	d.want("apdugate enrol --cert /mnt/gw-01.pem")
	awaitAgent()
}
