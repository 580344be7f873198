//go:build e2e

package e2e

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/firmware"
	"apdugate/scenario"
	"apdugate/scenario/certs"
	"apdugate/scenario/devpki"
	"apdugate/scenario/sign"
)

func TestSignerCannotIssueSigners(t *testing.T) {
	in := install(t, newLabelCard())
	producer, ca := in.dial(), in.identity("signer-ca")

	// offspring is vouched for by its issuer's own responder, online and in a staple.
	offspring := func(issuers ...*devpki.Identity) *sign.Signer {
		responder := &devpki.Responder{CA: issuers[0]}
		server := httptest.NewServer(responder)
		t.Cleanup(server.Close)
		child := must(issuers[0].Issue(devpki.Signer("offspring", server.URL)))
		return signerFor(child, issuers...).WithStaple(must(responder.Answer(child.Cert.SerialNumber)))
	}
	signer := in.identity("signer")
	noConstraints := devpki.Signer("old", "")
	noConstraints.BasicConstraintsValid = false
	noConstraints.KeyUsage = 0
	mayCertify := devpki.Signer("odd", "")
	mayCertify.KeyUsage |= x509.KeyUsageCertSign
	for what, issuers := range map[string][]*devpki.Identity{
		"by a signer":                      {signer},
		"by a CA that a signer has issued": {must(signer.Issue(devpki.CA("own"))), signer},
		"by a signer without constraints":  {must(ca.Issue(noConstraints))},
		"by a signer with keyCertSign":     {must(ca.Issue(mayCertify))},
	} {
		wantCode(t, what, tryOneCommand(t, producer, offspring(issuers...), what), scenario.CodeCertificateSignature)
	}
	wantRun(t, in.card)

	must(0, tryOneCommand(t, producer, offspring(must(ca.Issue(devpki.CA("real")))), "control: by a CA"))
	wantRun(t, in.card, "control: by a CA")
}

func TestSignerCannotOutlastItsRevocation(t *testing.T) {
	const shortCache = "[trust]\nocsp_max_age = '1s'"
	in := install(t, newLabelCard(), "[trust]", shortCache)
	producer := in.dial()
	in.run("apdugatectl pki signer unchecked; apdugatectl pki revoke unchecked")
	forEachProfile(t, func(t *testing.T, p sessionProfile) {
		in.run("apdugatectl pki signer " + p.name)
		rogue := in.identity(p.name)
		signer := signerFor(rogue)
		session := p.open(t, producer, gw01, signer)
		must(session.Run(t.Context(), labelledAll("before")))
		wantRun(t, in.card, "before")

		in.run("apdugatectl pki revoke " + p.name)
		var err error
		eventually(t, "the cached answer's end", func() bool { // it keeps its session busy meanwhile
			_, err = session.Run(t.Context(), nil)
			return err != nil
		})
		wantCode(t, "once the cached answer has ended", err, scenario.CodeRevoked)
		_, err = session.Run(t.Context(), labelledAll("after"))
		wantCode(t, "in the session that it has", err, scenario.CodeRevoked)
		wantCode(t, "in a new session", tryOneCommand(t, producer, signer, "after"), scenario.CodeRevoked)
		ownWord := must((&devpki.Responder{CA: rogue}).Answer(rogue.Cert.SerialNumber))
		err = tryOneCommand(t, producer, signer.WithStaple(ownWord), "after")
		wantCode(t, "with a staple of its own", err, scenario.CodeRevoked)
		wantRun(t, in.card)
	})

	unchecked := signerFor(in.identity("unchecked"))
	in.reconfigure("[trust]", shortCache+"\nocsp_url = 'http://127.0.0.1:1'")
	err := tryOneCommand(t, producer, unchecked, "after")
	wantCode(t, "with the responder cut off", err, scenario.CodeOCSPUnreachable)
	in.reconfigure("[trust]", "[trust]\nocsp = 'off'")
	must(0, tryOneCommand(t, producer, unchecked, "control: without OCSP"))
	wantRun(t, in.card, "control: without OCSP")
}

// The signer also has the operator's login, so that its release reaches the gateway.
func TestSignerCannotSignARelease(t *testing.T) {
	s := newSite(t)
	s.ListGateways("gw-01")
	s.run("apdugatectl release key release; apdugatectl pki client operator")
	s.startBroker()
	states := s.subscribe("operator", "apdugate/gw-01/update/state")
	s.configure("[trust]", "[update]\nkeys = ['release.pub']\n[trust]")
	s.launch("apdugate run --config gateway.toml")

	var sequence uint64
	offer := func(key crypto.Signer) api.UpdateState {
		sequence++
		program := firmware.Program{Architecture: firmware.OwnArchitecture(), Size: 1, SHA256: strings.Repeat("0", 64)}
		manifest := must(json.Marshal(firmware.Manifest{
			Product: firmware.Product, Version: "9.0.0", Sequence: sequence, Signed: time.Now(),
			Programs: []firmware.Program{program},
		}))
		release := firmware.Release{Format: 1, Manifest: manifest, Signatures: [][]byte{signManifest(key, manifest)}}
		s.write("wish.json", `{"url": "http://127.0.0.1:1", "release": `+string(release.Encode())+"}")
		s.run("mosquitto_pub --retain -t apdugate/gw-01/update/desired -f wish.json" + asUser("operator"))
		return nextMessage[api.UpdateState](states, `"reason"`, fmt.Sprintf(`"sequence":%d`, sequence))
	}
	_, ownKey, _ := ed25519.GenerateKey(nil)
	for what, key := range map[string]crypto.Signer{
		"its key": s.identity("signer").Key, "its CA's key": s.identity("signer-ca").Key, "a new Ed25519 key": ownKey,
	} {
		if state := offer(key); state.Phase != api.UpdateRefused || !strings.Contains(state.Reason, unsignedRelease) {
			t.Errorf("with %s: %+v", what, state)
		}
	}
	if state := offer(must(certs.ReadKeyFile(s.path("release.key")))); strings.Contains(state.Reason, unsignedRelease) {
		t.Errorf("control: with the release key: %+v", state)
	}

	// Nor can its key be made a release key by mistake.
	s.run("openssl x509 -in pki/signer.pem -pubkey -noout >release.pub")
	output, err := try(t, s.dir, "apdugate reload --config gateway.toml")
	if err == nil || !strings.Contains(output, "Ed25519") {
		t.Errorf("with its key in update.keys: %s", output)
	}
}

const unsignedRelease = "signed by no trusted key"

// signManifest signs as docs/protocol.md says, as nearly as the key allows.
func signManifest(key crypto.Signer, manifest []byte) []byte {
	message := append([]byte("apdugate release manifest 1\x00"), manifest...)
	if _, isEd25519 := key.(ed25519.PrivateKey); isEd25519 {
		return must(key.Sign(nil, message, crypto.Hash(0)))
	}
	digest := sha256.Sum256(message)
	return must(key.Sign(rand.Reader, digest[:], crypto.SHA256))
}
