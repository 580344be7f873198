//go:build e2e

package e2e

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"slices"
	"strings"

	"github.com/go-jose/go-jose/v4"

	"apdugate/agent/api"
	"apdugate/scenario"
	"apdugate/scenario/devpki"
)

// The relay makes its JOSE with go-jose alone, and none of the product's sealing code.

type forgedOffer struct {
	Device api.Device      `json:"device"`
	BootID string          `json:"bootId"`
	Key    jose.JSONWebKey `json:"key"`
}

type forgedRequest struct {
	api.Request
	Device   api.Device      `json:"device"`
	ReplyKey jose.JSONWebKey `json:"replyKey"`
}

func newRelayKey() *ecdsa.PrivateKey { return must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

func forgeJWS(as *devpki.Identity, typ jose.ContentType, payload []byte) string {
	header := new(jose.SignerOptions).WithType(typ).WithHeader("x5c", [][]byte{as.Cert.Raw})
	signer := must(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: as.Key}, header))
	return must(must(signer.Sign(payload)).CompactSerialize())
}

func forgeJWE(to jose.JSONWebKey, content string) []byte {
	encrypter := must(jose.NewEncrypter(jose.A256GCM, jose.Recipient{Algorithm: jose.ECDH_ES, Key: to}, nil))
	return []byte(must(must(encrypter.Encrypt([]byte(content))).CompactSerialize()))
}

func payloadOfJWS(compact string) []byte {
	return must(base64.RawURLEncoding.DecodeString(strings.Split(compact, ".")[1]))
}

// openJWE returns the payload of the JWS inside.
func openJWE(key *ecdsa.PrivateKey, message []byte) ([]byte, error) {
	jwe := must(jose.ParseEncryptedCompact(string(message),
		[]jose.KeyAlgorithm{jose.ECDH_ES}, []jose.ContentEncryption{jose.A256GCM}))
	signed, err := jwe.Decrypt(key)
	if err != nil {
		return nil, err
	}
	return payloadOfJWS(string(signed)), nil
}

// withJOSEPart edits the bytes of one part of a compact JWS or JWE.
func withJOSEPart(compact string, index int, edit func([]byte) []byte) string {
	parts := strings.Split(compact, ".")
	parts[index] = base64.RawURLEncoding.EncodeToString(edit(must(base64.RawURLEncoding.DecodeString(parts[index]))))
	return strings.Join(parts, ".")
}

func flippingABit(part []byte) []byte {
	part[len(part)/2] ^= 1
	return part
}

func replacingText(old, replacement string) func([]byte) []byte {
	return func(part []byte) []byte { return bytes.Replace(part, []byte(old), []byte(replacement), 1) }
}

func replacingAllWith(other []byte) func([]byte) []byte { return func([]byte) []byte { return other } }

// alteredJWEs changes each part of a message. other is an earlier one to the same key.
func alteredJWEs(message, other []byte) map[string][]byte {
	const header, wrappedKey, iv, ciphertext, tag = 0, 1, 2, 3, 4
	altered := map[string][]byte{}
	add := func(what string, part int, edit func([]byte) []byte) {
		altered[what] = []byte(withJOSEPart(string(message), part, edit))
	}
	add("a new member in the header", header, replacingText("{", `{"cty":"x",`))
	add("zip in the header", header, replacingText("{", `{"zip":"DEF",`))
	add("another alg", header, replacingText("ECDH-ES", "dir"))
	add("another enc", header, replacingText("A256GCM", "A128GCM"))
	add("a point off the curve", header, swappingText(`"x":`, `"y":`))
	add("a wrapped key", wrappedKey, replacingAllWith(make([]byte, 40)))
	for name, part := range map[string]int{"header": header, "IV": iv, "ciphertext": ciphertext, "tag": tag} {
		foreign := must(base64.RawURLEncoding.DecodeString(strings.Split(string(other), ".")[part]))
		add("a bit of the "+name, part, flippingABit)
		add("a shorter "+name, part, func(b []byte) []byte { return b[:len(b)-1] })
		add("another message's "+name, part, replacingAllWith(foreign))
		if part != header { // without one it is no JWE, but a plain request
			add("no "+name, part, replacingAllWith(nil))
		}
	}
	return altered
}

func swappingText(a, b string) func([]byte) []byte {
	return func(part []byte) []byte { return []byte(strings.NewReplacer(a, b, b, a).Replace(string(part))) }
}

// impostorsOf returns those who might pass for a party: with its name, or with a certificate from its CA.
func (s *sealedSeat) impostorsOf(name string) map[string]*devpki.Identity {
	return map[string]*devpki.Identity{
		"a self-signed certificate":           must(devpki.SelfSigned(devpki.Client(name))),
		"a copy of the CA":                    must(lookalikeOf(s.ca).Issue(devpki.Client(name))),
		"its certificate without its key":     {Cert: s.issue(name).Cert, Key: newRelayKey()},
		"another gateway":                     s.two.identity,
		"a client":                            s.issue("clinic"),
		"the broker's certificate":            must(s.ca.Issue(devpki.Server("broker", name))),
		"a server's certificate in that name": must(s.ca.Issue(devpki.Server(name, name))),
	}
}

// offerOf is the payload of a sealingKey with which the relay would read what is meant for gw-01.
func (s *sealedSeat) offerOf(key *ecdsa.PrivateKey) []byte {
	offer := forgedOffer{Device: s.one.Device, BootID: s.statusOf(s.one).BootID, Key: jose.JSONWebKey{Key: key.Public()}}
	return must(json.Marshal(offer))
}

// serveSealingKey puts one into the status of gw-01.
func (s *sealedSeat) serveSealingKey(sealingKey string) {
	status := s.statusOf(s.one)
	status.SealingKey = sealingKey
	s.retain(s.one.Status(), must(json.Marshal(status)))
}

func (s *sealedSeat) publicKeyOf(g *seatGateway) jose.JSONWebKey {
	var offer forgedOffer
	must(0, json.Unmarshal(payloadOfJWS(s.statusOf(g).SealingKey), &offer))
	return offer.Key
}

// sealAs seals a request to gw-01, which anyone can do who has some certificate.
func (s *sealedSeat) sealAs(sender *devpki.Identity, request api.Request) []byte {
	request.ID = rand.Text()
	payload := forgedRequest{Request: request, Device: s.one.Device, ReplyKey: jose.JSONWebKey{Key: newRelayKey().Public()}}
	return forgeJWE(s.publicKeyOf(s.one), forgeJWS(sender, "apdugate-request", must(json.Marshal(payload))))
}

// forgedSuccess says that a card has answered, with a response of its own.
func forgedSuccess(id, sessionID string) api.Reply {
	response := slices.Concat([]byte("forged"), []byte{0x90, 0x00})
	results := must(scenario.ResultList{response}.MarshalBinary())
	return api.Reply{ID: id, Request: id, Status: api.OK, SessionID: sessionID, ResultList: results}
}

func forgedRefusal(message []byte, code scenario.Code) []byte {
	return must(json.Marshal(api.Reply{ID: hexDigest(message), Status: api.Error, Code: code, Message: "nothing ran"}))
}
