// Package sealtest makes the parties of sealed sessions for tests. It panics where that fails.
package sealtest

import (
	"crypto/x509"
	"encoding/json"

	"apdugate/agent/api"
	"apdugate/agent/internal/seal"
	"apdugate/scenario/devpki"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// PKI is one CA for gateways and clients.
type PKI struct {
	CA    *devpki.Identity
	Peers *seal.Peers
}

// NewPKI draws one.
func NewPKI() PKI {
	ca := must(devpki.SelfSigned(devpki.CA("ca")))
	return PKI{CA: ca, Peers: must(seal.NewPeers([]*x509.Certificate{ca.Cert}, nil, nil))}
}

// Identity issues a certificate.
func (p PKI) Identity(name string) *seal.Identity {
	issued := must(p.CA.Issue(devpki.Client(name)))
	return must(seal.NewIdentity(issued.TLS(), name))
}

// Client is a producer.
type Client struct {
	Identity *seal.Identity
	ReplyKey *seal.Key
	gateways *seal.Peers
}

// Client returns one that believes this PKI's gateways.
func (p PKI) Client(name string) Client {
	return Client{Identity: p.Identity(name), ReplyKey: seal.NewKey(), gateways: p.Peers}
}

// Sign returns a request's JWS.
func (c Client) Sign(device api.Device, request api.Request) string {
	address := seal.Address{Device: device, ReplyKey: c.ReplyKey.Public()}
	payload := must(json.Marshal(seal.Request{Request: request, Address: address}))
	return must(c.Identity.Sign(seal.TypeRequest, payload))
}

// Seal returns a request as the broker gets it.
func (c Client) Seal(device api.Device, sealingKey string, request api.Request) []byte {
	offer := must(c.gateways.OpenOffer(sealingKey, device))
	return must(offer.Key.Encrypt(c.Sign(device, request)))
}

// Open returns a reply that the gateway has signed, and its JWS.
func (c Client) Open(device api.Device, message []byte) (reply api.Reply, signed string) {
	signed = must(c.ReplyKey.Decrypt(must(seal.ParseEncrypted(message))))
	payload := must(c.gateways.Open(signed, seal.TypeReply, string(device)))
	must(0, json.Unmarshal(payload, &reply))
	return reply, signed
}
