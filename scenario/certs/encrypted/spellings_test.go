package encrypted_test

import (
	"errors"
	"os"
	"testing"

	"apdugate/scenario/certs/encrypted"
	"apdugate/scenario/internal/openssltest"
)

func TestPasswordsInTheBytesThatToolsMakeOfThem(t *testing.T) {
	t.Parallel()
	f := openssltest.New(t)
	// OpenSSL 1.0 widened each byte of UTF-8, which is what later ones do with UTF-8 of those bytes as Latin-1.
	const old = "-keypbe PBE-SHA1-3DES -certpbe PBE-SHA1-3DES -macalg sha1"
	for name, c := range map[string]struct{ madeWith, options, given string }{
		"OpenSSL 1.0":          {"Stra\u00C3\u009Fe\n", old, "Straße"},
		"OpenSSL 1.0, capital": {"\u00C3\u0084rzte\n", old, "Ärzte"},
		"Latin-1 both times":   {"gr\xFCn\n", "", "gr\xFCn"},
		"made with Latin-1":    {"gr\xFCn\n", "", "grün"},
		"given in Latin-1":     {"grün\n", "", "gr\xFCn"},
		"Windows-1252":         {"5\x80\r\n", "", "5\x80"},
		"BOM":                  {"\uFEFFsecret\n", "", "secret"},
		"BOM and CRLF":         {"\uFEFFgrün\r\n", "", "grün"},
	} {
		if err := os.WriteFile(f.Path("password"), []byte(c.madeWith), 0o600); err != nil {
			t.Fatal(err)
		}
		f.Run("openssl pkcs12 -export -in leaf.pem -inkey leaf.key -out file -passout file:password " + c.options)
		if _, err := encrypted.WithPassword(c.given).ReadIdentity(f.Path("file"), ""); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		_, err := encrypted.WithPassword(c.given+"ä").ReadIdentity(f.Path("file"), "")
		if !errors.Is(err, encrypted.ErrPassword) {
			t.Errorf("%s, with a wrong password: %v", name, err)
		}
	}
}
