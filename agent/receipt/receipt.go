// Package receipt keeps proof of what a card answered at a gateway: sealed requests and their replies, each as its
// sender signed it. [Receipt.Verify] needs only the gateway's CA.
//
// A receipt is not encrypted. It holds the commands and the responses.
package receipt

import (
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/internal/seal"
	"apdugate/scenario/text"
	"apdugate/scenario/trust"
)

const version = 1

// ErrNoReceipt reports data of another kind.
var ErrNoReceipt = errors.New("this is not a receipt")

// Receipt holds exchanges in their order. Each is proof by itself; nothing proves that none was left out.
type Receipt struct{ Exchanges []Exchange }

// Exchange is a request and its reply, each a compact JWS.
type Exchange struct {
	Request string `json:"request"`
	Reply   string `json:"reply"`
}

type file struct {
	Version   int        `json:"apdugateReceipt"`
	Exchanges []Exchange `json:"exchanges"`
}

// Encode returns the receipt as a file's content.
func (r Receipt) Encode() []byte {
	stored := file{Version: version, Exchanges: append([]Exchange{}, r.Exchanges...)}
	data, _ := json.MarshalIndent(stored, "", "  ") // it holds nothing that JSON lacks
	return append(data, '\n')
}

// Decode reads what [Receipt.Encode] has written. It verifies nothing.
func Decode(data []byte) (Receipt, error) {
	var stored file
	err := json.Unmarshal([]byte(text.Decode(data)), &stored)
	switch {
	case stored.Version == 0:
		return Receipt{}, ErrNoReceipt
	case stored.Version != version:
		return Receipt{}, fmt.Errorf("the receipt has version %d, which this program does not read", stored.Version)
	case err != nil:
		return Receipt{}, errors.New("the receipt is damaged: its exchanges are not pairs of texts")
	}
	return Receipt{Exchanges: stored.Exchanges}, nil
}

// Trust says which gateways to believe.
type Trust struct {
	GatewayCAs []*x509.Certificate
	// Device, if set, is the gateway that has to have answered. Set it, or else look at [Proof.Device]: where one CA
	// vouches for clients too, a client can sign a receipt as a gateway of its own name.
	Device api.Device
	// Distrust holds keys that vouch for nothing, such as a stolen gateway's.
	Distrust []trust.Key
	// At is when the gateway's certificate has to be valid. The default is now: a reply's own time proves nothing
	// once its key may be in other hands.
	At time.Time
}

// Proof is what an exchange shows.
type Proof struct {
	Device  api.Device
	Gateway *x509.Certificate
	// Client is the name under which the gateway has authenticated the request.
	Client  string
	Request api.Request
	Reply   api.Reply
}

// Verify returns a proof for each exchange, or else an error. A receipt without any is an error too.
func (r Receipt) Verify(believed Trust) ([]Proof, error) {
	if len(r.Exchanges) == 0 {
		return nil, errors.New("the receipt holds no exchange")
	}
	var now func() time.Time
	if !believed.At.IsZero() {
		now = func() time.Time { return believed.At }
	}
	gateways, err := seal.NewPeers(believed.GatewayCAs, believed.Distrust, now)
	if err != nil {
		return nil, fmt.Errorf("the gateway's CA: %w", err)
	}
	var proofs []Proof
	for i, exchange := range r.Exchanges {
		proof, err := exchange.verify(gateways)
		if err != nil {
			return nil, fmt.Errorf("exchange %d: %w", i+1, err)
		}
		if believed.Device != "" && proof.Device != believed.Device {
			return nil, fmt.Errorf("exchange %d is with %.64q, and not with %.64q", i+1, proof.Device, believed.Device)
		}
		proofs = append(proofs, proof)
	}
	return proofs, nil
}

// verify leaves the client's chain alone: the gateway has checked that, and its reply names the client.
func (e Exchange) verify(gateways *seal.Peers) (Proof, error) {
	request, err := seal.ParseSigned(e.Request, seal.TypeRequest)
	if err != nil {
		return Proof{}, fmt.Errorf("the request: %w", err)
	}
	asked, err := request.CheckSignature()
	if err != nil {
		return Proof{}, fmt.Errorf("the request: %w", err)
	}
	var addressed seal.Request
	if json.Unmarshal(asked, &addressed) != nil || addressed.Device == "" {
		return Proof{}, errors.New("the request is not JSON that names a gateway")
	}
	reply, err := seal.ParseSigned(e.Reply, seal.TypeReply)
	if err != nil {
		return Proof{}, fmt.Errorf("the reply: %w", err)
	}
	answered, err := gateways.Verify(reply, string(addressed.Device))
	if err != nil {
		return Proof{}, fmt.Errorf("the reply: %w", err)
	}
	proof := Proof{Device: addressed.Device, Gateway: reply.Chain[0], Request: addressed.Request}
	if json.Unmarshal(answered, &proof.Reply) != nil || proof.Reply.Request != seal.Digest(asked) {
		return Proof{}, errors.New("the reply belongs to another request")
	}
	proof.Client = proof.Reply.Client
	if proof.Client != request.Chain[0].Subject.CommonName {
		return Proof{}, fmt.Errorf("the gateway has answered %.64q, who is not the request's signer", proof.Client)
	}
	return proof, nil
}
