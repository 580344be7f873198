package inspect

import (
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"apdugate/agent/api"
	"apdugate/scenario/certs"
)

const sealingKeyType = "apdugate-key"

// SealingKey is what a gateway's signed offer of one says.
type SealingKey struct {
	Gateway api.Device `json:"device"`
	BootID  string     `json:"bootId"`
	Key     struct {
		Curve string `json:"crv"`
		X     string `json:"x"`
	} `json:"key"`
}

// joseHeader is the first part of a JWS or a JWE.
type joseHeader struct {
	Type       string   `json:"typ"`
	Algorithm  string   `json:"alg"`
	Encryption string   `json:"enc"`
	Chain      [][]byte `json:"x5c"`
}

// headerOf is zero for anything else.
func headerOf(compact string) joseHeader {
	encoded, _, _ := strings.Cut(compact, ".")
	document, err := base64.RawURLEncoding.DecodeString(encoded)
	var header joseHeader
	if err != nil || json.Unmarshal(document, &header) != nil {
		return joseHeader{}
	}
	return header
}

// unverified is a JWS that is only to be shown.
type unverified struct {
	signer  *x509.Certificate
	payload []byte
}

func readUnverified(compact string) (unverified, error) {
	parts := strings.SplitN(compact, ".", 4)
	chain := headerOf(compact).Chain
	if len(parts) != 3 || len(chain) == 0 {
		return unverified{}, errors.New("it is not a JWS with a certificate")
	}
	signer, err := certs.Parse(chain[0])
	if err != nil {
		return unverified{}, err
	}
	payload, err := base64.RawURLEncoding.DecodeString(parts[1])
	return unverified{signer: signer, payload: payload}, err
}

func isJWE(decoded string) bool {
	return strings.Count(decoded, ".") == 4 && headerOf(decoded).Encryption != ""
}

func examineJWE(decoded string) *Report {
	header := headerOf(decoded)
	report := &Report{
		Kind: "sealed message",
		Note: fmt.Sprintf("a JWE of %d bytes, with %.32s and %.32s", len(decoded), header.Algorithm, header.Encryption),
	}
	report.skipCheck("content", "only its receiver has the key; see send --receipt")
	return report
}

func isStatus(message []byte) bool {
	var members struct {
		Online *bool `json:"online"`
	}
	return json.Unmarshal(message, &members) == nil && members.Online != nil
}

func examineStatus(name string, message []byte) (*Report, error) {
	var status api.Status
	if err := json.Unmarshal(message, &status); err != nil {
		return nil, fmt.Errorf("%s is not a status: %w", name, err)
	}
	report := &Report{Kind: "status", Outcome: "offline", Note: "it offers no sealing key", Checks: []Check{}}
	if status.Online {
		report.Outcome = "online"
	}
	for _, reader := range status.Readers {
		if reader.Card != nil {
			report.Cards = append(report.Cards, *reader.Card)
		}
	}
	if status.SealingKey != "" {
		report.Note = "of a status, only the sealing key is signed"
		report.addSealingKey(status.SealingKey)
	}
	return report, nil
}

func examineSealingKey(compact string) *Report {
	report := &Report{Kind: "sealing key"}
	report.addSealingKey(compact)
	return report
}

func (r *Report) addSealingKey(compact string) {
	signed, err := readUnverified(compact)
	var key SealingKey
	if err != nil || json.Unmarshal(signed.payload, &key) != nil || key.Key.X == "" {
		r.failCheck("sealingKey", "it is not a JWS with a key")
		return
	}
	r.Signer = describeCertificate(signed.signer)
	r.SealingKey = &key
	r.skipCheck("signature", "fleet status --gateway-ca checks it")
}
