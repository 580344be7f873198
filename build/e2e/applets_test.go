//go:build e2e

package e2e

import (
	"bytes"
	"errors"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"apdugate/drivers/sim"
	"apdugate/scenario"
)

// want runs each line of "COMMAND => PATTERN" as the practice. A command that starts with ! has to fail.
func (s *site) want(lines ...string) {
	s.t.Helper()
	s.write("ctl.toml", "broker = 'mqtts://localhost'\ndevice = 'gw-01'\nca = 'pki/broker-ca.pem'\ncert = 'pki/practice.pem'\nkey = 'pki/practice.key'\n"+
		"signer_cert = 'pki/signer.pem'\nsigner_key = 'pki/signer.key'\ndoor_key_file = 'door.key'\ndoor_admin_file = 'admin.key'\n")
	for _, line := range lines {
		command, pattern, _ := strings.Cut(line, " => ")
		command, fails := strings.CutPrefix(command, "! ")
		output, err := try(s.t, s.dir, "apdugatectl --config ctl.toml "+command)
		if (err != nil) != fails || !regexp.MustCompile(pattern).MatchString(strings.Join(strings.Fields(output), " ")) {
			s.t.Fatalf("%s\n%v\n%s", line, err, output)
		}
	}
}

// withApplet runs a gateway that admits any card, on a card that simulate puts into pcscd.
func withApplet(t *testing.T, simulate string) (s *site, reinsert func()) {
	s = newSite(t)
	s.write("door.key", "\uFEFFk3y-k3y!\r\n")
	s.write("admin.key", "01 23 45 67 89 ab cd ef\n")
	startPCSCD(t)
	s.startBroker()
	s.startResponder()
	card := s.launch(simulate)
	s.startGateway("[trust]", "[cards]\ntypes = ['any']\n[trust]")
	return s, func() {
		card.stop(syscall.SIGKILL)
		s.awaitCards(0)
		card = s.launch(simulate)
		s.awaitCards(1)
	}
}

func TestDoorLifeCycle(t *testing.T) {
	s, reinsert := withApplet(t, "apdugatectl sim door door.json --places 2 --door-key-file door.key --admin-file admin.key")
	s.want("door grant alice001 mon-fri => ", "door grant abcd1234abcd5678 sun --jwt => ", "! door grant carol003 all => table is full", "door global sat => ")
	reinsert()
	s.want("door list => ^alice001 mon,tue,wed,thu,fri abcd1234abcd5678 sun everyone sat 2 of 2",
		"door check alice001 --day tue => opens", "! door check alice001 --day sun => stays shut", "door check carol003 --day sat => opens",
		"door revoke alice001 => ", "! door check alice001 --day tue => stays shut", "! door revoke alice001 => does not have this identity",
		"! door list --admin-file door.key => admin identity", "! door list --door-key-file admin.key => key is probably wrong",
		"door revoke --all => ", "door list --json => \"entries\": \\[\\]", "cards => free")
}

func TestCarshareLifeCycle(t *testing.T) {
	s, reinsert := withApplet(t, "apdugatectl sim carshare card.json")
	s.want("carshare init => ", "carshare init --dir foreign => ", "! carshare topup 5 => not been personalised",
		"carshare personalise --days=-1 => ", "! carshare personalise => personalised before", "! carshare topup 5 => expired", "carshare renew => valid through",
		"carshare topup 0100 => balance 100 km", "carshare drive 12 --jwt => driven 12 km balance 88 km",
		"! carshare topup 5 --terminal vehicle => this kind of terminal", "! carshare drive 1 --dir foreign => terminal's certificate",
		"! carshare topup 4294967295 => more than a card can hold")
	reinsert()
	s.want("carshare balance => balance 88 km", "! carshare drive 90 => driven 88 km balance 0 km .* no kilometres left",
		"carshare topup 7 => ", "carshare refund => refunded 7 km", "carshare balance --json => \"balance\": 0", "cards => free")

	// openssl agrees with docs/applets.md on what a certificate is.
	s.run(`sed /---/d carshare/vehicle.cert | base64 -d >cert; head -c 163 cert >body; tail -c +164 cert >signature
		openssl dgst -sha256 -verify carshare/ca.pub -signature signature body
		openssl pkey -in carshare/vehicle.key -pubout -outform DER | cmp - <(tail -c +2 body)`)
}

func TestCardLentToAnotherGateway(t *testing.T) {
	s := newSite(t)
	startPCSCD(t)
	s.startBroker()
	s.startResponder()
	card := sim.Record(must(sim.NewEGK()))
	pull := insert(t, 0, card)
	s.run("apdugatectl pki device gw-02")
	s.write("lender.toml", strings.NewReplacer("gw-01", "gw-02", "control.sock", "lender.sock", `"state"`, `"lender"`, "[trust]", "[maintenance]\nenabled = true\n[trust]").Replace(gatewayConfiguration))
	lender := s.launch("apdugate run --config lender.toml")
	lender.await("CARD/INSERTED")

	s.write("lab.txt", "diag\necho 0A0B\nwarm\ncold\n00 B0 82 00 00\npoll a\n")
	tool := s.launch("apdugatectl lab lab.txt")
	tool.await("waiting on 127.0.0.1:62111")
	s.run("apdugate lab connect localhost:62111 --config lender.toml")
	for _, says := range []string{"client_contact - Virtual PCD 00 00 has connected", "card: true", "< 0A 0B", "< 3B 90", "< 3B 90", "< 5A 0A", "contact interface (terminal error -5)"} {
		tool.await(says)
	}
	<-tool.exited

	s.configure("[trust]", "[[reader]]\ndriver = 'seacl'\nname = 'lent'\n[trust]")
	borrower := s.launch("apdugate run --config gateway.toml")
	borrower.await("msg=connected")
	loan := s.launch("apdugate lab connect localhost:62111 --config lender.toml")
	borrower.await("CARD/INSERTED", "lent: Virtual PCD 00 00", "eGK")
	card.Take()
	s.write("gdo.apdu", "00 B0 82 00 00")
	s.want("send gdo.apdu => < 5A 0A", "! send gdo.apdu --device gw-02 => lent to a test tool \\(4093\\)")
	wantCommands(t, card, "00B0820000")

	// A card that is swapped at the lender gets none of the old one's commands.
	session, next := s.open(s.dial(), gw01), sim.Record(must(sim.NewEGK()))
	pull()
	lender.await("CARD/REMOVED")
	insert(t, 0, next)
	lender.await("CARD/INSERTED")
	if _, err := session.Run(t.Context(), readGDO); !errors.Is(err, scenario.CodeCardLost) || slices.ContainsFunc(next.TakeCommands(), func(c []byte) bool { return bytes.HasSuffix(c, []byte{0x82, 0, 0}) }) {
		t.Errorf("got %v", err)
	}
	borrower.await("CARD/INSERTED")
	loan.stop(syscall.SIGINT)
	borrower.await("CT/DISCONNECTED")
	s.want("send gdo.apdu --device gw-02 => < 5A 0A")
}
