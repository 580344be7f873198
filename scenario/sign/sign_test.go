package sign_test

import (
	"os"
	"strings"
	"testing"

	"apdugate/scenario/certs"
	"apdugate/scenario/certs/encrypted"
	"apdugate/scenario/envelope"
	"apdugate/scenario/internal/openssltest"
	"apdugate/scenario/sign"
)

func TestOpenSSLVerifiesWhatItsFilesSign(t *testing.T) {
	f := openssltest.New(t)
	for _, key := range []string{"rsa-pss", "ec -pkeyopt ec_paramgen_curve:brainpoolP256r1"} {
		f.Run(`openssl req -x509 -nodes -subj /CN=signer -CA mid.pem -CAkey mid.key -keyout s.key -out s.pem -newkey ` + key + `
			openssl pkcs12 -export -in s.pem -inkey s.key -certfile mid.pem -passout pass:secret -out s.p12`)
		signer, err := sign.LoadWith(encrypted.WithPassword("secret"), f.Path("s.p12"), "")
		if err != nil {
			t.Fatal(err)
		}
		signed, err := signer.CMS([]byte("content"))
		if err == nil {
			err = os.WriteFile(f.Path("signed"), signed, 0o600)
		}
		if err == nil {
			_, err = envelope.Parse(signed, envelope.Beside{})
		}
		if err != nil {
			t.Fatal(err)
		}
		f.Run("openssl cms -verify -inform DER -in signed -CAfile ca.pem")
	}
}

func TestWhatGatewaysWouldRefuseStaysOutOfEnvelopes(t *testing.T) {
	f := openssltest.New(t)
	f.Run(`openssl ec -in mid.key -conv_form compressed -out odd.key
		openssl req -x509 -key odd.key -subj /CN=odd -out odd.pem; cat odd.pem leaf.pem >chain.pem`)
	if _, err := sign.Load(f.Path("odd.pem"), f.Path("odd.key")); err == nil || !strings.Contains(err.Error(), "issued again") {
		t.Errorf("an odd signer: %v", err)
	}
	var warning error
	signer, err := sign.LoadWith(certs.Reader{Warn: func(err error) { warning = err }}, f.Path("chain.pem"), f.Path("leaf.key"))
	if err != nil || warning == nil {
		t.Fatalf("an odd CA: %v, and the warning %v", err, warning)
	}
	signed, err := signer.CMS([]byte("content"))
	if err == nil {
		_, err = envelope.Parse(signed, envelope.Beside{})
	}
	if err != nil {
		t.Error(err)
	}
}
