package certs

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"apdugate/scenario/internal/ber"
	"apdugate/scenario/text"
)

// Form is a way to keep keys under a password.
type Form string

// The forms, as errors name them.
const (
	PKCS12         Form = "a PKCS#12 file"
	EncryptedPKCS8 Form = "an encrypted key (PKCS#8)"
	EncryptedPEM   Form = "an encrypted key (traditional PEM)"
)

// Locked is a file, or a block in one, that may need a password.
type Locked struct {
	Path    string
	Form    Form
	Data    []byte
	DEKInfo string // the header of [EncryptedPEM]
}

// Contents is the DER of what a [Locked] held.
type Contents struct{ Certificates, Keys [][]byte }

// ErrProtected is in the error of a [Reader] without Unlock, which ends in the command that converts the file.
var ErrProtected = errors.New("which this program does not read")

type wanted int

const (
	wantCertificates wanted = iota
	wantKey
)

// isPKCS12 looks for the start of a PFX (RFC 7292 §4): version 3 and a ContentInfo.
func (p part) isPKCS12() bool {
	fields := p.fields()
	return len(fields) >= 2 && bytes.Equal(fields[0].Raw, []byte{ber.Integer, 1, 3}) && fields[1].Tag == ber.Sequence
}

// isEncryptedKey looks for a header, or for an EncryptedPrivateKeyInfo (RFC 5958 §3).
func (p part) isEncryptedKey() bool {
	if p.dekInfo != "" || strings.HasPrefix(p.label, "ENCRYPTED") {
		return true
	}
	fields := p.fields()
	return len(fields) == 2 && fields[0].Tag == ber.Sequence && fields[1].Tag == ber.OctetString
}

// fields returns up to three children of the part's outermost element.
func (p part) fields() []ber.Element {
	outer, _ := ber.First(p.data)
	var fields []ber.Element
	for children := outer.Children(); len(fields) < 3; {
		field, ok := children.Any()
		if !ok {
			break
		}
		fields = append(fields, field)
	}
	return fields
}

func (p part) locked(path string) Locked {
	locked := Locked{Path: path, Form: EncryptedPKCS8, Data: p.data, DEKInfo: p.dekInfo}
	switch {
	case p.dekInfo != "":
		locked.Form = EncryptedPEM
	case p.isPKCS12():
		locked.Form = PKCS12
	}
	return locked
}

func (r Reader) unlock(locked Locked, want wanted) (Contents, error) {
	if r.Unlock == nil {
		return Contents{}, locked.refusal(want, ErrProtected)
	}
	contents, err := r.Unlock(locked)
	if errors.Is(err, errors.ErrUnsupported) {
		err = locked.refusal(want, fmt.Errorf("and %w", err))
	}
	return contents, err
}

func (l Locked) refusal(want wanted, why error) error {
	return fmt.Errorf("this is %s, %w; convert it with: %s", l.Form, why, l.conversion(want))
}

// conversion returns a command for a POSIX shell.
func (l Locked) conversion(want wanted) string {
	command := "openssl pkey"
	ending := ".key"
	switch {
	case l.Form == PKCS12 && want == wantKey:
		command = "openssl pkcs12 -nocerts -nodes"
	case l.Form == PKCS12:
		command = "openssl pkcs12 -nokeys"
		ending = ".pem"
	}
	switch {
	case l.isLegacy() && l.Form == PKCS12:
		command += " -legacy"
	case l.isLegacy():
		command += " -provider legacy -provider default"
	}
	return fmt.Sprintf("%s -in %s -out %s", command, quotePath(l.Path), quotePath(unusedPath(l.Path, ending)))
}

// legacyCiphers are the DER identifiers of what OpenSSL 3 keeps in its legacy provider.
var legacyCiphers = []string{
	"\x06\x0A\x2A\x86\x48\x86\xF7\x0D\x01\x0C\x01\x01", // RC4, 128 bits
	"\x06\x0A\x2A\x86\x48\x86\xF7\x0D\x01\x0C\x01\x02", // RC4, 40 bits
	"\x06\x0A\x2A\x86\x48\x86\xF7\x0D\x01\x0C\x01\x05", // RC2, 128 bits
	"\x06\x0A\x2A\x86\x48\x86\xF7\x0D\x01\x0C\x01\x06", // RC2, 40 bits
	"\x06\x09\x2A\x86\x48\x86\xF7\x0D\x01\x05\x03",     // MD5 and DES
	"\x06\x09\x2A\x86\x48\x86\xF7\x0D\x01\x05\x06",     // MD5 and RC2
	"\x06\x09\x2A\x86\x48\x86\xF7\x0D\x01\x05\x0A",     // SHA-1 and DES
	"\x06\x09\x2A\x86\x48\x86\xF7\x0D\x01\x05\x0B",     // SHA-1 and RC2
	"\x06\x08\x2A\x86\x48\x86\xF7\x0D\x03\x02",         // RC2 under PBES2
	"\x06\x05\x2B\x0E\x03\x02\x07",                     // DES under PBES2
}

func (l Locked) isLegacy() bool {
	if l.Form == EncryptedPEM {
		isModern := func(prefix string) bool { return strings.HasPrefix(l.DEKInfo, prefix) }
		return !slices.ContainsFunc([]string{"AES", "DES-EDE", "ARIA", "CAMELLIA"}, isModern)
	}
	return slices.ContainsFunc(legacyCiphers, func(oid string) bool { return bytes.Contains(l.Data, []byte(oid)) })
}

// unusedPath keeps a suggested command from overwriting anything.
func unusedPath(path, ending string) string {
	path = cmp.Or(path, "FILE")
	unused := path + ending
	for number := 2; number < 100; number++ {
		if _, err := os.Lstat(unused); err != nil {
			break
		}
		unused = fmt.Sprintf("%s-%d%s", path, number, ending)
	}
	return unused
}

func quotePath(path string) string { return text.ShellWord(cmp.Or(path, "FILE")) }

// foreignForm names the files of other tools that hold keys and certificates in forms of their own.
func foreignForm(path string, data []byte) error {
	starts := func(magic string) bool { return bytes.HasPrefix(data, []byte(magic)) }
	switch {
	case starts("\xFE\xED\xFE\xED"), starts("\xCE\xCE\xCE\xCE"):
		return fmt.Errorf("this is a Java key store (JKS or JCEKS); make PKCS#12 of it with: "+
			"keytool -importkeystore -deststoretype pkcs12 -srckeystore %s -destkeystore %s",
			quotePath(path), quotePath(unusedPath(path, ".p12")))
	case starts("PuTTY-User-Key-File"):
		return errors.New("this is a PuTTY key, which is for SSH; use the key that was made with the certificate")
	case starts("ssh-"), starts("ecdsa-sha2-"), starts("---- BEGIN SSH2"):
		return errors.New("this is an SSH key, and neither an X.509 certificate nor its key")
	case starts("PK\x03\x04"):
		return errors.New("this is a ZIP archive; unpack it")
	case starts("\x00\x00\x00\x00CERT"):
		return errors.New("this is a Windows certificate store (.sst); export it as PKCS#7 (.p7b)")
	}
	return nil
}
