//go:build e2e

package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"apdugate/agent/api"
	"apdugate/drivers/drivertest"
	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/sign"
)

// trustRig sends a running gateway scenarios of signers that openssl has made.
type trustRig struct {
	*installation
	replies  *process
	requests int
}

func newTrustRig(t *testing.T, script string) *trustRig {
	in := install(t, drivertest.Mirror, "[trust]", "[cards]\ntypes = ['any']\n[trust]")
	in.run(opensslPKI + script)
	return &trustRig{installation: in, replies: in.subscribe("practice", "apdugate/gw-01/reply/practice")}
}

func trustEdits(lines string) []string {
	return []string{"[trust]", "[cards]\ntypes = ['any']\n[trust]\n" + lines, "pki/signer-ca.pem", "root.pem"}
}

func (r *trustRig) trust(lines string) {
	r.t.Helper()
	r.reload("reloaded the configuration", trustEdits(lines)...)
}

func (r *trustRig) request(request api.Request, want scenario.Code) api.Reply {
	r.t.Helper()
	r.requests++
	request.ID = fmt.Sprint(r.requests)
	r.write("request.json", string(must(json.Marshal(request))))
	return r.publishFile(r.replies, "request.json", want)
}

// wantRun checks that the one command of a scenario reached the card, or that none did.
func (r *trustRig) wantRun(want scenario.Code) {
	r.t.Helper()
	if want == 0 {
		wantCommands(r.t, r.card, "00B0820000")
	} else {
		wantCommands(r.t, r.card)
	}
}

// sendJWT signs with NAME.key, and brings along all of NAME.pem and the staple, if one is named.
func (r *trustRig) sendJWT(name, staple string, want scenario.Code) {
	r.t.Helper()
	signer := must(sign.New(must(certs.ReadFiles(r.path(name+".pem"))), must(certs.ReadKeyFile(r.path(name+".key")))))
	if staple != "" {
		signer = signer.WithStaple(r.read(staple))
	}
	session := r.request(api.Request{Op: api.StartCardSession}, 0).SessionID
	r.card.Take()
	token := must(signer.JWT(scenario.Scenario{SessionID: []byte(session), Elements: readGDO}))
	r.request(api.Request{Op: api.SecureSendAPDU, SignedScenario: token}, want)
	r.wantRun(want)
	if want != 0 {
		r.request(api.Request{Op: api.StopCardSession, SessionID: session}, 0)
	}
}

// sendCMS has openssl sign an opener and, if that is to pass, a last scenario.
func (r *trustRig) sendCMS(flags string, want scenario.Code) {
	r.t.Helper()
	send := func(s scenario.Scenario) api.Reply {
		r.t.Helper()
		r.write("scenario.der", string(must(s.MarshalBinary())))
		r.run("openssl cms -sign -binary -nodetach -in scenario.der -outform DER -out signed.cms " + flags)
		return r.publishFile(r.replies, "signed.cms", want)
	}
	opened := send(scenario.Scenario{TimeSpan: scenario.MaxTimeSpan})
	if want == 0 {
		r.card.Take()
		send(scenario.Scenario{SessionID: []byte(opened.SessionID), Counter: 1, Elements: readGDO})
	}
	r.wantRun(want)
}

func TestDistrustWithOpenssl(t *testing.T) {
	r := newTrustRig(t, `
		ca root P-256 root; ca old brainpoolP256r1 root; ca new P-256 root
		signer a P-256 old 8881; signer b P-256 new 8882; certify ocsp P-256 new extendedKeyUsage=OCSPSigning
		openssl req -config /dev/null -x509 -key old.key -subj /CN=old -CA new.pem -CAkey new.key \
			-addext basicConstraints=critical,CA:TRUE -out cross.pem
		openssl ec -in old.key -conv_form compressed -out short.key
		openssl req -config /dev/null -x509 -key short.key -subj /CN=old -CA root.pem -CAkey root.key \
			-addext basicConstraints=critical,CA:TRUE -addext subjectKeyIdentifier=none -out short.pem
		cat cross.pem new.pem >crossed.pem; cat a.pem old.pem >jwt.pem; cp a.key jwt.key
		openssl ec -in old.key -pubout -conv_form compressed -param_enc explicit -out old.pub
		openssl x509 -in old.pem -key old.key -days -1 -out expired.pem
		openssl crl2pkcs7 -nocrl -certfile expired.pem -outform DER -out old.p7b`)
	r.startOpensslResponder(8881, "old", "old", "")
	r.startOpensslResponder(8882, "new", "ocsp", "")
	r.trust("intermediates = ['new.pem']")
	r.sendCMS(by("a"), 1027)
	r.sendCMS(by("a")+"-certfile old.pem", 0)
	r.sendCMS(by("a")+"-certfile crossed.pem", 0)
	r.sendJWT("jwt", "", 0)

	for _, file := range []string{"old.pem", "old.pub", "old.p7b"} {
		r.trust("intermediates = ['new.pem']\ndistrust = ['" + file + "']")
		r.sendCMS(by("a")+"-certfile old.pem", 1036)
		r.sendCMS(by("a")+"-certfile crossed.pem", 1036)
		r.sendJWT("jwt", "", 1036)
		r.sendCMS(by("b"), 0)
	}
	r.sendCMS(by("a")+"-certfile short.pem", 4000) // an envelope may not carry a compressed point
	r.trust("intermediates = ['short.pem']\ndistrust = ['old.pem']")
	r.sendCMS(by("a"), 1036)
	r.trust("intermediates = ['old.pem']\ndistrust = ['short.pem']")
	r.sendCMS(by("a"), 1036)

	for _, file := range []string{"b.pem", "ocsp.pem", "new.pem", "root.pem"} {
		r.trust("intermediates = ['new.pem']\ndistrust = ['" + file + "']")
		r.sendCMS(by("b"), 1036)
	}
}

func TestDistrustOfAnRSAKeyUnderAnotherIdentifier(t *testing.T) {
	s := newSite(t)
	s.run(opensslPKI + `
		ca root P-256 root; ca pss pss2048 root; signer a P-256 pss 1
		openssl pkey -in pss.key -pubout -outform DER | tail -c 270 >pkcs1.der
		openssl rsa -RSAPublicKey_in -inform DER -in pkcs1.der -pubout -out plain.pub`)
	const inspect = "apdugatectl inspect a.pem --anchor root.pem --intermediate pss.pem "
	for _, file := range []string{"pkcs1.der", "plain.pub"} {
		s.run("(" + inspect + "--distrust " + file + " || true) | grep 'FAILED 1036'")
	}
}

// opensslStaple defines: staple SIGNER CA, which writes SIGNER.ocsp, valid for 7 days.
const opensslStaple = `
staple() {
	openssl ocsp -index $2.index -CA $2.pem -rsigner $2.pem -rkey $2.key -ndays 7 \
		-issuer $2.pem -cert $1.pem -no_nonce -noverify -respout $1.ocsp
}
`

func TestOldStapleAndRestartWithOpenssl(t *testing.T) {
	r := newTrustRig(t, opensslStaple+`
		ca root P-256 root; signer kept P-256 root 8881; signer dismissed P-256 root 8881
		staple kept root; staple dismissed root; revoke dismissed root
		sleep 1 # the least that ocsp_max_age can be`)
	const settings = "ocsp_max_age = '1s'"
	r.trust(settings)
	r.sendJWT("dismissed", "dismissed.ocsp", 0) // the responder is away
	if _, err := os.Stat(r.path("state/revocations-1.json")); err == nil {
		t.Error("the file was written before a revocation was seen")
	}

	responder := r.startOpensslResponder(8881, "root", "root", "")
	r.trust(settings) // so that the next call waits in full, however busy this machine is
	r.sendJWT("kept", "kept.ocsp", 0)
	r.sendJWT("dismissed", "dismissed.ocsp", 1047)

	r.gateway.stop(syscall.SIGKILL)
	responder.stop(syscall.SIGKILL)
	r.configure(trustEdits(settings)...)
	r.gateway = r.launch(r.program + " run --config gateway.toml")
	r.gateway.await("connected")
	r.awaitCards(1)
	r.sendJWT("dismissed", "dismissed.ocsp", 1047)
	r.sendJWT("kept", "kept.ocsp", 0)
	r.sendJWT("kept", "", 1032)
}

func TestRevocationOnAFullOrReadOnlyDisk(t *testing.T) {
	r := newTrustRig(t, opensslStaple+`
		ca root P-256 root
		for name in a b; do signer $name P-256 root 8881; revoke $name root; staple $name root; done
		mkdir -p state; mount -t tmpfs -o size=16k tmpfs state`)
	t.Cleanup(func() { must(0, syscall.Unmount(r.path("state"), syscall.MNT_DETACH)) })
	r.trust("")
	for _, c := range []struct{ signer, spoil, says, mend string }{
		{"a", "mount -o remount,ro state", "read-only file system", "mount -o remount,rw state"},
		{"b", "head -c 12288 /dev/zero >state/filler", "no space left", "rm state/filler"},
	} {
		r.run(c.spoil)
		before := r.run("cat state/revocations* 2>/dev/null || true")
		r.sendJWT(c.signer, c.signer+".ocsp", 1047)
		r.gateway.await("would not outlast a restart", c.says)
		r.sendJWT(c.signer, "", 1047)
		if after := r.run("cat state/revocations* 2>/dev/null || true"); after != before {
			t.Errorf("a failed write left %q in place of %q", after, before)
		}
		r.run(c.mend)
		r.trust("")
		r.run(`grep '"name": "` + c.signer + `"' state/revocations-1.json`)
	}
}

func TestPolicyOfTheSignerAloneWithOpenssl(t *testing.T) {
	r := newTrustRig(t, `
		ca root P-256 root
		certify ca P-256 root basicConstraints=critical,CA:TRUE certificatePolicies=1.2.3.1
		certify a P-256 ca certificatePolicies=1.2.3.2`)
	r.trust("ocsp = 'off'\npolicies = ['1.2.3.2']")
	r.sendCMS(by("a")+"-certfile ca.pem", 0)
	r.trust("ocsp = 'off'\npolicies = ['1.2.3.1']")
	r.sendCMS(by("a")+"-certfile ca.pem", 1018)
}

func TestInspectAsksThroughTheProxy(t *testing.T) {
	s := newClosedSite(t)
	s.startResponder()
	tinyproxy := s.startTinyproxy("3128", "")
	const inspect = "apdugatectl inspect pki/signer.pem --anchor pki/signer-ca.pem --ocsp online"
	s.wantSaid(inspect+" --proxy 127.0.0.1:3128", "!", "FAILED 1032")
	s.run(inspect + throughProxy + " | grep '^revocation *ok'")
	tinyproxy.await("POST http://ocsp.test:8880")
}

// TestTrustPageWithOpenssl tries what docs/trust.md says about keys and certificates, where no other test does.
func TestTrustPageWithOpenssl(t *testing.T) {
	s := newSite(t)
	s.run(opensslPKI + `
		ca root P-256 root; ca rsa rsa2048 root
		# issue NAME ISSUER FLAG... certifies the key of "plain"
		newkey plain P-256
		issue() {
			cp plain.key $1.key
			openssl req -config /dev/null -x509 -key $1.key -subj /CN=$1 -CA $2.pem -CAkey $2.key -out $1.pem "${@:3}"
		}
		for key in P-521 brainpoolP512r1 P-224; do signer $key $key root 1; done
		issue sha1 root -sha1; issue sha512 root -sha512; issue tls root -addext extendedKeyUsage=serverAuth
		issue pss rsa -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest
		issue salty rsa -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:max
		certify leaf P-256 root basicConstraints=CA:FALSE; issue grandchild leaf
		certify unfit P-256 root basicConstraints=CA:TRUE keyUsage=digitalSignature; issue unfits unfit
		certify last P-256 root basicConstraints=CA:TRUE,pathlen:0; ca deep P-256 last; issue deeps deep
		ca lapsed P-256 root; issue lapseds lapsed
		openssl req -config /dev/null -new -key lapsed.key -subj /CN=lapsed -addext basicConstraints=CA:TRUE |
			openssl x509 -req -copy_extensions copy -CA root.pem -CAkey root.key -days -1 -out lapsed.pem
		openssl x509 -in root.pem -key root.key -days -1 -out lapsed-root.pem
		newkey v1 P-256
		openssl req -config /dev/null -new -key v1.key -subj /CN=v1 | openssl x509 -req -key v1.key -out v1.pem
		issue v1s v1
		cat rsa.pem leaf.pem unfit.pem last.pem deep.pem lapsed.pem >cas.pem`)
	s.write("scenario.der", string(must(scenario.Scenario{}.MarshalBinary())))
	for _, c := range []struct{ signer, anchor, says string }{
		{"P-521", "root", ""}, {"brainpoolP512r1", "root", ""}, {"P-224", "root", "FAILED 4115"},
		{"sha512", "root", ""}, {"sha1", "root", "FAILED 1024"},
		{"pss", "root", ""}, {"salty", "root", "FAILED 1024"},
		{"tls", "root", ""},
		{"grandchild", "root", "FAILED 1024"}, {"unfits", "root", "FAILED 1024"}, {"deeps", "root", "FAILED 1027"},
		{"lapseds", "root", "FAILED 1021"}, {"tls", "lapsed-root", "FAILED 1021"},
		{"grandchild", "leaf", "is not a CA certificate"}, {"v1s", "v1", ""},
		{"tls", "v1", "FAILED 1027"}, // though SSL_CERT_FILE makes its CA a root of the system
	} {
		output := s.run(fmt.Sprintf(`openssl cms -sign -binary -nodetach -in scenario.der -outform DER %s |
			SSL_CERT_FILE=root.pem apdugatectl inspect --anchor %s.pem --intermediate cas.pem 2>&1 || echo refused`,
			by(c.signer), c.anchor))
		if !strings.Contains(output, c.says) || strings.HasSuffix(output, "refused\n") != (c.says != "") {
			t.Errorf("%s under %s: want %q, got:\n%s", c.signer, c.anchor, c.says, output)
		}
	}
}
