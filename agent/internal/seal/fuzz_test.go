package seal_test

import (
	"encoding/base64"
	"encoding/json"
	"strings"
	"testing"

	"apdugate/agent/internal/seal"
	"apdugate/agent/internal/seal/sealtest"
)

// A header is fuzzed as JSON, since hardly a change to its base64 would get past the decoder.
func addSeed(f *testing.F, compact string) {
	encoded, rest, _ := strings.Cut(compact, ".")
	f.Add(must(base64.RawURLEncoding.DecodeString(encoded)), rest)
}

func joinHeader(header []byte, rest string) string {
	return base64.RawURLEncoding.EncodeToString(header) + "." + rest
}

func FuzzDecrypt(f *testing.F) {
	key := seal.NewKey()
	addSeed(f, string(must(key.Public().Encrypt(cardData))))
	f.Add([]byte(`{"alg":"ECDH-ES","enc":"A256GCM","epk":{"kty":"EC"}}`), "...")
	f.Fuzz(func(t *testing.T, header []byte, rest string) {
		encrypted, err := seal.ParseEncrypted([]byte(joinHeader(header, rest)))
		if err != nil {
			return
		}
		if plain, err := key.Decrypt(encrypted); err == nil && plain != cardData {
			t.Fatalf("got %q", plain)
		}
	})
}

func FuzzOpen(f *testing.F) {
	pki := sealtest.NewPKI()
	addSeed(f, must(pki.Identity("a").Sign(seal.TypeRequest, []byte(cardData))))
	f.Add([]byte(`{"alg":"none","typ":"apdugate-request","x5c":["MAA="]}`), "e30.")
	f.Fuzz(func(t *testing.T, header []byte, rest string) {
		payload, err := pki.Peers.Open(joinHeader(header, rest), seal.TypeRequest, "a")
		if err == nil && string(payload) != cardData || err != nil && len(err.Error()) > 1000 {
			t.Fatalf("got %q and %v", payload, err)
		}
	})
}

func FuzzReplyKeyIn(f *testing.F) {
	f.Add(must(json.Marshal(seal.Address{Device: "gw", ReplyKey: seal.NewNamedKey().Public()})))
	f.Add([]byte(`{"device":"gw","replyKey":null}`))
	f.Fuzz(func(t *testing.T, payload []byte) {
		key, err := seal.ReplyKeyIn(payload, "gw")
		if err != nil {
			return
		}
		if _, err := key.Encrypt(cardData); err != nil {
			t.Fatalf("a key was taken that no reply can be sealed to: %v", err)
		}
	})
}

func FuzzOpenOffer(f *testing.F) {
	pki := sealtest.NewPKI()
	gateway := pki.Identity("gw")
	f.Add(must(json.Marshal(seal.Offer{Device: "gw", Key: seal.NewKey().Public()})))
	f.Fuzz(func(t *testing.T, payload []byte) {
		offer, err := pki.Peers.OpenOffer(must(gateway.Sign(seal.TypeKey, payload)), "gw")
		if err != nil {
			return
		}
		if _, err := offer.Key.Encrypt(cardData); err != nil || offer.Device != "gw" {
			t.Fatalf("got %+v and %v", offer, err)
		}
	})
}
