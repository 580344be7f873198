package certs_test

import (
	"bytes"
	"crypto/x509"
	"os"
	"strings"
	"testing"

	"apdugate/scenario/certs"
	"apdugate/scenario/internal/openssltest"
)

func names(list []*x509.Certificate) string {
	var all []string
	for _, cert := range list {
		all = append(all, certs.Name(cert))
	}
	return strings.Join(all, " ")
}

func TestBundlesAsToolsWriteThem(t *testing.T) {
	t.Parallel()
	f := openssltest.New(t)
	f.Run(`cat ca.pem mid.pem >both.pem
		openssl crl2pkcs7 -nocrl -certfile both.pem -out both.p7b
		openssl pkcs7 -in both.p7b -outform DER -out both.der`)
	for name, script := range map[string]string{
		"PKCS #7 as PEM":    `cat both.p7b`,
		"PKCS #7 as DER":    `cat both.der`,
		"and a line break":  `cat both.der; echo`,
		"PKCS #7 as base64": `openssl base64 -in both.der`,
		"labelled CMS":      `sed s/PKCS7/CMS/ both.p7b`,
		"as Windows labels": `sed s/PKCS7/CERTIFICATE/ both.p7b`,
		"streamed BER":      `echo | openssl cms -sign -stream -outform DER -signer mid.pem -inkey mid.key -nocerts -certfile both.pem`,
		"Netscape's":        `openssl nseq -toseq -in both.pem`,
		"an old label":      `sed 's/ CERT/ X509 CERT/' both.pem`,
		"trusted":           `openssl x509 -in ca.pem -addtrust serverAuth -addreject clientAuth -setalias a; cat mid.pem`,
		"with its text":     `openssl x509 -in ca.pem -text; openssl x509 -in mid.pem -text`,
		"bag attributes":    `openssl pkcs12 -export -nokeys -in both.pem -passout pass: | openssl pkcs12 -passin pass:`,
		"on one line":       `tr '\n' ' ' <both.pem`,
		"without any break": `tr -d '\n' <both.pem`,
		"from JSON":         `printf '"'; awk '{ printf "%s\\n", $0 }' both.pem; printf '"'`,
		"quoted in a mail":  `sed 's/^/> /' both.pem`,
		"from a web page":   "sed 's/^/\u00A0\u200B/; s/-----/—–/g' both.pem",
		"one commented out": `sed 's/^/# /' leaf.pem; cat both.pem`,
	} {
		f.Run("(" + script + ") >file")
		var warnings []error
		reader := certs.Reader{Warn: func(err error) { warnings = append(warnings, err) }}
		list, err := reader.ReadFiles(f.Path("file"))
		got := names(list)
		if err != nil || got != "ca mid" && got != "mid ca" || len(warnings) > 0 {
			t.Errorf("%s: got %q, %v, %v", name, got, err, warnings)
		}
	}
}

func TestTrustSettingsCount(t *testing.T) {
	t.Parallel()
	f := openssltest.New(t)
	for settings, want := range map[string][3]string{ // for any use, for servers, as one's own
		"-addreject anyExtendedKeyUsage":                  {"mid", "mid", "ca mid"},
		"-addreject serverAuth":                           {"ca mid", "mid", "ca mid"},
		"-addreject codeSigning":                          {"ca mid", "ca mid", "ca mid"},
		"-addtrust emailProtection -addreject serverAuth": {"ca mid", "mid", "ca mid"},
		"-addreject emailProtection":                      {"mid", "ca mid", "ca mid"},
		"-addtrust emailProtection":                       {"ca mid", "mid", "ca mid"},
	} {
		f.Run("(openssl x509 -in ca.pem " + settings + "; cat mid.pem) >file")
		for i, use := range []certs.Use{certs.AnyUse, certs.ServerCA, certs.OwnChain} {
			if got := names(must(certs.Reader{Use: use}.ReadFiles(f.Path("file")))); got != want[i] {
				t.Errorf("%s, use %d: got %q", settings, use, got)
			}
		}
	}
}

func TestKeysAsOpenSSLWritesThem(t *testing.T) {
	t.Parallel()
	f := openssltest.New(t)
	for name, script := range map[string]string{
		"after its parameters":  `openssl ecparam -genkey -name prime256v1`,
		"explicit":              `openssl ecparam -genkey -name secp384r1 -param_enc explicit`,
		"explicit in PKCS #8":   `openssl ecparam -genkey -name brainpoolP256r1 -param_enc explicit | openssl pkey`,
		"compressed":            `openssl ecparam -genkey -name secp521r1 | openssl ec -conv_form compressed`,
		"compressed brainpool":  `openssl ecparam -genkey -name brainpoolP384r1 | openssl ec -conv_form compressed`,
		"hybrid":                `openssl ecparam -genkey -name prime256v1 | openssl ec -conv_form hybrid`,
		"without a public half": `openssl ec -in leaf.key -no_public -outform DER`,
		"RSA-PSS":               `openssl genpkey -algorithm RSA-PSS -pkeyopt rsa_keygen_bits:1024`,
		"Ed25519":               `openssl genpkey -algorithm ed25519`,
	} {
		f.Run("(" + script + ") >key; openssl req -x509 -key key -subj /CN=own -out cert")
		identity, err := certs.Reader{}.ReadIdentity(f.Path("cert"), f.Path("key"))
		if err != nil {
			t.Errorf("%s: %v", name, err)
			continue
		}
		own := identity.Chain[0]
		if err := own.CheckSignatureFrom(own); err != nil && name != "RSA-PSS" { // Go knows PSS with one salt length
			t.Errorf("%s: %v", name, err)
		}
	}
	for says, script := range map[string]string{
		"secp256k1":      `openssl ecparam -genkey -name secp256k1`,
		"explicit curve": `openssl ecparam -genkey -name secp256k1 -param_enc explicit`,
		"Ed448":          `openssl genpkey -algorithm ed448`,
		"no private key": `openssl x509 -in ca.pem -outform DER`,
		"OpenSSH":        `sed 's/PRIVATE/OPENSSH PRIVATE/' ca.key`,
		"PuTTY":          `echo PuTTY-User-Key-File-3: ssh-ed25519`,
		"keytool":        `printf '\376\355\376\355\0\0\0\2'`,
	} {
		f.Run("(" + script + ") >key")
		if _, err := certs.ReadKeyFile(f.Path("key")); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("got %v, want %s", err, says)
		}
	}
}

func TestChainInAnyOrderWithItsKey(t *testing.T) {
	t.Parallel()
	f := openssltest.New(t)
	f.Run("cat ca.pem leaf.key mid.pem ca.pem leaf.pem >all")
	if got := names(must(certs.Reader{}.ReadIdentity(f.Path("all"), "")).Chain); got != "leaf mid ca" {
		t.Errorf("got %s", got)
	}
}

func TestRequestAfterItsKey(t *testing.T) {
	t.Parallel()
	f := openssltest.New(t)
	f.Run("(cat leaf.key; openssl req -new -newhdr -key leaf.key -subj /CN=new) >request")
	if got := must(certs.DecodeRequest(must(os.ReadFile(f.Path("request"))))).Subject.CommonName; got != "new" {
		t.Errorf("got %s", got)
	}
}

func TestARefusedRequestIsToldTheReason(t *testing.T) {
	t.Parallel()
	f := openssltest.New(t)
	f.Run("openssl genrsa -out rsa.key 1024")
	for _, c := range []struct{ says, key, options string }{
		{"brainpoolP256r1", "openssl ecparam -genkey -name brainpoolP256r1", ""},
		{"secp256k1", "openssl ecparam -genkey -name secp256k1", ""},
		{"Ed448", "openssl genpkey -algorithm ed448", ""},
		{"explicit", "openssl ec -in leaf.key -param_enc explicit", ""},
		{"compressed", "openssl ec -in leaf.key -conv_form compressed", ""},
		{"RSA-PSS only", "openssl genpkey -algorithm RSA-PSS -pkeyopt rsa_keygen_bits:1024", ""},
		{"signed with RSA-PSS", "cat rsa.key", "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:max"},
		{"signed with MD5", "cat rsa.key", "-md5"},
	} {
		f.Run(c.key + " >key; openssl req -new -key key -subj /CN=new -out request " + c.options)
		_, err := certs.DecodeRequest(must(os.ReadFile(f.Path("request"))))
		if err == nil || !strings.Contains(err.Error(), c.says) {
			t.Errorf("got %v, want %s", err, c.says)
		}
	}
	if _, err := certs.DecodeRequest(id.CertPEM()); err == nil || err.Error() != "not a certificate request" {
		t.Errorf("a certificate: got %v", err)
	}
}

func TestTheAdvisedCommandConverts(t *testing.T) {
	t.Parallel()
	f := openssltest.New(t)
	const name = `it's $(touch expanded) "a" file`
	for form, script := range map[string]string{
		"PKCS#12":          `openssl pkcs12 -export -in leaf.pem -inkey leaf.key`,
		"-legacy":          `openssl pkcs12 -export -in leaf.pem -inkey leaf.key -legacy`,
		"PKCS#8":           `openssl pkcs8 -topk8 -in leaf.key -outform DER`,
		"-provider legacy": `openssl pkcs8 -topk8 -in leaf.key -v1 PBE-MD5-DES -provider legacy -provider default`,
		"traditional":      `openssl ec -in leaf.key -aes128`,
	} {
		f.Run(script + " -passout pass:secret -out made")
		if err := os.Rename(f.Path("made"), f.Path(name)); err != nil {
			t.Fatal(err)
		}
		convert := func(refusal error) (newFile string) {
			_, command, advised := strings.Cut(refusal.Error(), "convert it with: ")
			if !advised || !strings.Contains(refusal.Error(), form) {
				t.Fatalf("%s: got %v", form, refusal)
			}
			_, out, _ := strings.Cut(command, " -out ")
			f.Type("secret\n", "test ! -e "+out+"; "+command+"; test ! -e expanded; cp "+out+" converted")
			return f.Path("converted")
		}
		_, err := certs.ReadKeyFile(f.Path(name))
		key := must(certs.ReadKeyFile(convert(err)))
		leaf := must(certs.ReadFiles(f.Path("leaf.pem")))[0]
		if !certs.Matches(leaf, key) {
			t.Errorf("%s: another key", form)
		}
		if strings.Contains(script, "pkcs12") {
			_, err := certs.ReadFiles(f.Path(name))
			converted := convert(err)
			if !must(certs.ReadFiles(converted))[0].Equal(leaf) || bytes.Contains(must(os.ReadFile(converted)), []byte("KEY")) {
				t.Errorf("%s: not the certificate alone", form)
			}
		}
	}
}
