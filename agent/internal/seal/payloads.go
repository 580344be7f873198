package seal

import (
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"

	"apdugate/agent/api"
)

// Offer is the payload of a status's sealingKey.
type Offer struct {
	Device api.Device `json:"device"`
	BootID string     `json:"bootId"`
	Key    PublicKey  `json:"key"`

	// Chain is that of the gateway which has signed it.
	Chain []*x509.Certificate `json:"-"`
}

// Sign returns the sealingKey.
func (o Offer) Sign(gateway *Identity) (string, error) {
	payload, err := json.Marshal(o)
	if err != nil {
		return "", err
	}
	return gateway.Sign(TypeKey, payload)
}

// OpenOffer returns what a sealingKey holds, if this gateway has signed it.
func (p *Peers) OpenOffer(sealingKey string, device api.Device) (Offer, error) {
	signed, err := ParseSigned(sealingKey, TypeKey)
	if err != nil {
		return Offer{}, err
	}
	payload, err := p.Verify(signed, string(device))
	if err != nil {
		return Offer{}, err
	}
	offer := Offer{Chain: signed.Chain}
	if json.Unmarshal(payload, &offer) != nil || offer.Key.IsZero() {
		return Offer{}, errors.New("it holds no public P-256 key")
	}
	if offer.Device != device {
		return Offer{}, fmt.Errorf("it is for the gateway %.64q", offer.Device)
	}
	return offer, nil
}

// Address is what a sealed request has beside the usual members.
type Address struct {
	Device   api.Device `json:"device"`
	ReplyKey PublicKey  `json:"replyKey"`
}

// Request is the payload of a sealed request.
type Request struct {
	api.Request
	Address
	// Nonce makes the payload, and so its reply, unlike any earlier one. A gateway does not read it.
	Nonce string `json:"nonce,omitempty"`
}

// ReplyKeyIn returns the key that a request wants its reply sealed to, if the request is for this gateway.
func ReplyKeyIn(payload []byte, device api.Device) (PublicKey, error) {
	var address Address
	err := json.Unmarshal(payload, &address)
	switch {
	case errors.Is(err, errNoPublicKey):
		return PublicKey{}, fmt.Errorf("replyKey: %w", errNoPublicKey)
	case err != nil, address.Device == "", address.ReplyKey.IsZero():
		return PublicKey{}, errors.New("the JWS's payload must be a JSON request with device and replyKey")
	case address.Device != device:
		return PublicKey{}, errors.New("the request is for another gateway")
	}
	return address.ReplyKey, nil
}
