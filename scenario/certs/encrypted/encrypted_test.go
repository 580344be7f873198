package encrypted_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"software.sslmate.com/src/go-pkcs12"

	"apdugate/scenario/certs"
	"apdugate/scenario/certs/encrypted"
	"apdugate/scenario/devpki"
	"apdugate/scenario/internal/ber"
	"apdugate/scenario/internal/openssltest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

const password = "geh€im 1" //nolint:gosec // the files are made for these tests

func TestPKCS12OfOpenSSL(t *testing.T) {
	t.Parallel()
	f := openssltest.New(t)
	f.Run(`cat ca.pem mid.pem >cas.pem
		issue="openssl req -x509 -nodes -subj /CN=leaf -CA mid.pem -CAkey mid.key"
		$issue -newkey ec -pkeyopt ec_paramgen_curve:brainpoolP256r1 -keyout brainpool.key -out brainpool.pem
		$issue -newkey ed25519 -keyout ed.key -out ed.pem`)
	for _, options := range []string{
		"", "-legacy", "-nomac", "-nomac -certpbe AES-128-CBC", "-keypbe NONE -certpbe NONE", "-nomaciter -noiter",
		"-passout pass:", "-legacy -passout pass:", "-macalg sha384 -keypbe AES-192-CBC", "-macalg sha512 -keypbe DES-EDE3-CBC",
		"-keypbe PBE-SHA1-3DES -certpbe PBE-SHA1-3DES -macalg sha1 -CSP Microsoft -LMK -keyex -name friendly",
		"-legacy -keypbe PBE-SHA1-2DES -certpbe PBE-SHA1-RC2-128", "-legacy -keypbe PBE-SHA1-RC4-128 -certpbe PBE-SHA1-RC4-40",
		"-in brainpool.pem -inkey brainpool.key", "-in ed.pem -inkey ed.key",
	} {
		f.Run("openssl pkcs12 -export -in leaf.pem -inkey leaf.key -certfile cas.pem -out file -passout 'pass:" +
			password + "' " + options)
		identity, err := encrypted.WithPassword(password).ReadIdentity(f.Path("file"), "")
		if err != nil || len(identity.Chain) != 3 || certs.Name(identity.Chain[1]) != "mid" {
			t.Errorf("%q: %d certificates, %v", options, len(identity.Chain), err)
		}
		_, err = encrypted.WithPassword("wrong").ReadIdentity(f.Path("file"), "")
		if errors.Is(err, encrypted.ErrPassword) == strings.HasSuffix(options, "pass:") {
			t.Errorf("%q with a wrong password: %v", options, err)
		}
	}

	f.Run("openssl pkcs12 -export -nokeys -in cas.pem -out file -passout pass:")
	reader := encrypted.WithPassword("")
	if list, err := reader.ReadFiles(f.Path("file")); len(list) != 2 {
		t.Errorf("certificates alone: %v", err)
	}
	if _, err := reader.ReadKeyFile(f.Path("file")); !errors.Is(err, certs.ErrNoKey) {
		t.Errorf("the key among certificates alone: %v", err)
	}
}

func TestEncryptedKeysOfOpenSSL(t *testing.T) {
	t.Parallel()
	f := openssltest.New(t)
	leaf := must(certs.ReadFiles(f.Path("leaf.pem")))[0]
	encrypt := func(command string) {
		f.Run("openssl " + command + " -provider legacy -provider default -in leaf.key -out file -passout 'pass:" + password + "'")
	}
	for _, command := range []string{
		"pkcs8 -topk8", "pkcs8 -topk8 -outform DER", "pkcs8 -topk8 -scrypt -scrypt_N 1024", "pkcs8 -topk8 -v2 des3 -v2prf hmacWithSHA1",
		"pkcs8 -topk8 -v2 aes128 -v2prf hmacWithSHA512", "pkcs8 -topk8 -v1 PBE-SHA1-3DES", "pkcs8 -topk8 -v1 PBE-MD5-DES",
		"pkcs8 -topk8 -v1 PBE-SHA1-DES", "pkcs8 -topk8 -v1 PBE-SHA1-RC2-64", "ec -aes256", "ec -des3",
	} {
		encrypt(command)
		// A password file may end its line with a space.
		if key, err := encrypted.WithPassword(password + " ").ReadKeyFile(f.Path("file")); err != nil || !certs.Matches(leaf, key) {
			t.Errorf("%s: %v", command, err)
		}
		if _, err := encrypted.WithPassword("wrong").ReadKeyFile(f.Path("file")); !errors.Is(err, encrypted.ErrPassword) {
			t.Errorf("%s with a wrong password: %v", command, err)
		}
	}
	for _, command := range []string{"pkcs8 -topk8 -v2 camellia128", "ec -aria128"} {
		encrypt(command)
		_, err := encrypted.WithPassword(password).ReadKeyFile(f.Path("file"))
		if err == nil || !strings.Contains(err.Error(), "is not supported; convert it with: openssl pkey") {
			t.Errorf("%s: %v", command, err)
		}
	}
}

var id = must(devpki.SelfSigned(devpki.CA("ca")))

func TestPKCS12OfAnotherLibrary(t *testing.T) {
	modern := must(pkcs12.Modern2023.Encode(id.Key, id.Cert, nil, password))
	for name, content := range map[string][]byte{
		"RC2":      must(pkcs12.LegacyRC2.Encode(id.Key, id.Cert, nil, password)),
		"modern":   modern,
		"PBMAC1":   must(pkcs12.Modern2026.Encode(id.Key, id.Cert, nil, password)),
		"in clear": must(pkcs12.Passwordless.Encode(id.Key, id.Cert, nil, "")),
		"streamed": streamed(modern),
	} {
		path := filepath.Join(t.TempDir(), "file")
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
		if identity, err := encrypted.WithPassword(password).ReadIdentity(path, ""); err != nil || !identity.Chain[0].Equal(id.Cert) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// streamed writes the outer layers as Firefox and Bouncy Castle do: of indefinite length, and in pieces.
func streamed(pfx []byte) []byte {
	fields := must(ber.Parse(pfx)).List()
	info := fields[1].List()
	safes := info[1].List()[0].Body
	out := append([]byte{0x30, 0x80}, fields[0].Raw...)
	out = append(append(out, 0x30, 0x80), info[0].Raw...)
	out = append(out, 0xA0, 0x80, 0x24, 0x80)
	out = append(append(out, ber.Encode(ber.OctetString, safes[:100])...), ber.Encode(ber.OctetString, safes[100:])...)
	return append(append(append(out, 0, 0, 0, 0, 0, 0), fields[2].Raw...), 0, 0)
}

func TestAChangedFileIsRefused(t *testing.T) {
	content := must(pkcs12.Modern2023.Encode(id.Key, id.Cert, nil, password))
	mac := must(ber.Parse(content)).List()[2].Raw
	content[len(content)-len(mac)-1] ^= 1 // in an attribute, which is not encrypted
	if _, err := encrypted.Open(certs.Locked{Form: certs.PKCS12, Data: content}, password); err == nil {
		t.Error("it was taken")
	}
}

func FuzzOpen(f *testing.F) {
	f.Add(must(pkcs12.LegacyRC2.WithIterations(1).Encode(id.Key, id.Cert, nil, "")))
	f.Add(must(pkcs12.Modern2026.WithIterations(1).Encode(id.Key, id.Cert, nil, "")))
	f.Add(must(pkcs12.Passwordless.Encode(id.Key, id.Cert, nil, "")))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, form := range []certs.Form{certs.PKCS12, certs.EncryptedPKCS8} {
			contents, err := encrypted.Open(certs.Locked{Form: form, Data: data}, "")
			if err != nil && len(contents.Keys)+len(contents.Certificates) > 0 {
				t.Fatal("contents beside an error")
			}
		}
	})
}
