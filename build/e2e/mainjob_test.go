//go:build e2e

package e2e

import (
	"bytes"
	"fmt"
	"strings"
	"syscall"
	"testing"

	"apdugate/agent/api"
	"apdugate/drivers/sim"
	"apdugate/scenario"
)

// opensslPKI makes a CA and signers with openssl alone, and keeps the index that "openssl ocsp" reads.
const opensslPKI = `
newkey() {
	case $2 in
	rsa*) openssl genpkey -quiet -algorithm RSA -pkeyopt rsa_keygen_bits:${2#rsa} -out $1.key ;;
	pss*) openssl genpkey -quiet -algorithm RSA-PSS -pkeyopt rsa_keygen_bits:${2#pss} -out $1.key ;;
	*) openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:$2 -out $1.key ;;
	esac
}
# certify NAME KEYTYPE ISSUER EXTENSION...; the issuer may be NAME itself
certify() {
	local name=$1 issuer=$3 args=()
	newkey $1 $2
	shift 3
	for extension; do args+=(-addext "$extension"); done
	[ $issuer = $name ] || args+=(-CA $issuer.pem -CAkey $issuer.key)
	openssl req -config /dev/null -x509 -new -key $name.key -subj /CN=$name -days 30 -addext subjectKeyIdentifier=hash "${args[@]}" -out $name.pem
	printf 'V\t491231235959Z\t\t%s\tunknown\t/CN=%s\n' $(openssl x509 -in $name.pem -noout -serial | cut -d= -f2) $name >>$issuer.index
}
ca() { certify $1 $2 $3 basicConstraints=critical,CA:TRUE keyUsage=keyCertSign,cRLSign; }
signer() { certify $1 $2 $3 keyUsage=${5:-digitalSignature} "authorityInfoAccess=OCSP;URI:http://127.0.0.1:$4"; }
revoke() { sed -i "/CN=$1\$/s/^V\t\([0-9Z]*\)\t/R\t\1\t240101000000Z/" $2.index; }
`

func (s *site) startOpensslResponder(port int, ca, responder, flags string) *process {
	s.t.Helper()
	p := s.launch(fmt.Sprintf("openssl ocsp -port %d -index %s.index -CA %[2]s.pem -rsigner %s.pem -rkey %[3]s.key %s", port, ca, responder, flags))
	p.await("waiting for OCSP client")
	return p
}

func TestMainJob(t *testing.T) {
	forEachEGK(t, func(t *testing.T, egk sampleEGK) { mainJob(t, newSite(t), egk) })
}

// mainJob uses none of our code to sign, to answer OCSP or to publish.
func mainJob(t *testing.T, s *site, egk sampleEGK) {
	card := sim.Record(egk.card())
	s.run(opensslPKI + "ca root P-256 root; signer producer P-256 root 8881; signer dismissed P-256 root 8881; revoke dismissed root")
	s.startOpensslResponder(8881, "root", "root", "")
	s.startBroker()
	startPCSCD(t)
	insert(t, 0, card)
	gateway := s.startGateway("pki/signer-ca.pem", "root.pem")
	replies, events := s.subscribe("practice", "apdugate/gw-01/reply/practice"), s.subscribe("practice", "apdugate/gw-01/event/#")
	card.Take()

	send := func(signer, script, flags string, want scenario.Code) api.Reply {
		t.Helper()
		s.write("script.apdu", script)
		s.run(fmt.Sprintf("apdugatectl sign script.apdu --unsigned %s | openssl cms -sign -binary -nodetach -outform DER -signer %s.pem -inkey %[2]s.key -out signed.cms", flags, signer))
		return s.publishFile(replies, "signed.cms", want)
	}
	session := "--session " + send("producer", "", "", 0).SessionID

	results := must(send("producer", "00A4040C07D2760001448000\nexpect 9000 6281\n00B0820000\n00B09D0000", session+" --counter 1", 0).Results())
	if len(results) != 3 || fmt.Sprintf("%X", results[1]) != fmt.Sprintf("%X9000", egk.gdo()) ||
		len(results[2].Data()) != egk.atrFileSize || !bytes.HasPrefix(results[2], []byte{0xE0, 0x11}) {
		t.Errorf("EF.GDO and EF.ATR came back as %X", results)
	}
	s.publishFile(replies, "signed.cms", 4286)
	send("dismissed", "00B0820000", session+" --counter 2", 1047)

	// The folder stays selected from one scenario to the next.
	send("producer", "00A4040C0AA000000167455349474E", session+" --counter 2", 0)
	results = must(send("producer", "00B08400000000", session+" --counter 3 --time-span 0", 0).Results())
	if len(egk.certificate) < 3*256 || !bytes.Equal(results[0].Data(), egk.certificate) {
		t.Errorf("the certificate came back as %X", results)
	}
	var log [][]byte
	eventually(t, "the reset", func() bool { // vpcd does not wait for its card to hear of that
		log = append(log, card.Take()...)
		return len(log) > 0 && log[len(log)-1] == nil
	})
	if got := fmt.Sprintf("%X", log); !strings.HasSuffix(got, " 00A4040C07D2760001448000 00B0820000 00B09D0000 00A4040C0AA000000167455349474E 00B08400000000 ]") {
		t.Errorf("the card saw %s, where an empty entry is a reset", got)
	}

	send("producer", "", "--time-span 1ms", 0)
	events.await("event/CARD/SecureSendAPDU/TIMEOUT", `"Value":true`)
	send("producer", "", "", 4287)
	events.await("event/CARD/SecureSendAPDU/TIMEOUT", `"Value":false`)

	status := gateway.stop(syscall.SIGTERM)
	if status != 0 || strings.Contains(gateway.log(), fmt.Sprintf("%X", egk.serial[:4])) {
		t.Errorf("the gateway exited with %d, or logged card data", status)
	}
}

func TestSendToOurOwnSimulatedCard(t *testing.T) { forEachEGK(t, sendToOurOwnSimulatedCard) }

func sendToOurOwnSimulatedCard(t *testing.T, egk sampleEGK) {
	s := newSite(t)
	s.startBroker()
	s.startResponder()
	startPCSCD(t)
	s.write("card.json", string(egk.image))
	s.launch("apdugatectl sim --t0 --image card.json").await("the card is in")
	gateway := s.startGateway("[trust]", "[trust]\nocsp_max_age = '1s'")
	s.write("a.apdu", "00 A4 04 0C 0A A0 00 00 01 67 45 53 49 47 4E\r\n")
	s.write("b.apdu", "00 B0 84 00 00 00 00\n")
	certificateStart := fmt.Sprintf("< % X", egk.certificate[:4])
	for _, profile := range []string{"", " --jwt"} {
		output := s.run("apdugatectl send a.apdu b.apdu" + sendFlags + profile)
		if !strings.Contains(output, "# SELECT DF.ESIGN") || !strings.Contains(output, certificateStart) ||
			strings.Count(output, "< 9000 success") != 2 {
			t.Errorf("send printed:\n%s", output)
		}
	}

	s.run("apdugatectl pki revoke signer")
	eventually(t, "the revocation to take effect", func() bool {
		output, _ := try(t, s.dir, "apdugatectl send a.apdu"+sendFlags)
		return strings.Contains(output, "(1047)")
	})

	gateway.stop(syscall.SIGTERM)
	if output, err := try(t, s.dir, "apdugatectl send a.apdu"+sendFlags); err == nil || !strings.Contains(output, "gw-01 is offline") {
		t.Errorf("send printed %s", output)
	}
}

func TestReloadOnSIGHUP(t *testing.T) {
	in := install(t, must(sim.NewEGK()))
	session := in.open(in.dial(), gw01)
	in.reload("the old one stays in force", "pki/signer-ca.pem", "pki/signer.key")
	in.reload("the old one stays in force", "anchors", "ankers")
	must(session.Run(t.Context(), readGDO))

	in.reload("reloaded the configuration", "pki/signer-ca.pem", "pki/broker-ca.pem")
	if _, err := session.Run(t.Context(), readGDO); scenario.CodeOf(err) != 1027 {
		t.Errorf("got %v", err)
	}
	in.reload("reloaded the configuration")
	must(session.Finish(t.Context(), readGDO))
	wantCommands(t, in.card, "00B0820000", "00B0820000")
}
