package certs_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"go.mozilla.org/pkcs7"

	"apdugate/scenario/certs"
	"apdugate/scenario/internal/ber"
)

// crafted returns inputs of about size bytes that invite a reader to go over the same bytes again and again.
func crafted(size int) map[string][]byte {
	const begin, end = "-----BEGIN CERTIFICATE-----", "-----END CERTIFICATE-----"
	fill := func(piece string, size int) []byte { return bytes.Repeat([]byte(piece), size/len(piece)) }
	longOID := ber.Encode(ber.Sequence, ber.Encode(ber.OID, fill("\x81", size), []byte{1}))
	empty := []byte{ber.Sequence, 0}
	tbs := ber.Encode(ber.Sequence, []byte{ber.Integer, 1, 1}, longOID, empty, empty, empty, empty)
	return map[string][]byte{
		"padded elements": slices.Concat([]byte{0x30, 0x81, 0}, fill("\x30\x00", size/4), fill("\x00", 3*size/4)),
		"beginnings":      append(fill(begin+"\n", size), end...),
		"ends":            append([]byte(begin+"\n"), fill(end+"\n", size)...),
		"empty blocks":    fill(begin+"\n"+end+"\n", size),
		"headers":         slices.Concat([]byte(begin+"\n"), fill("a: b\n", size), []byte(end)),
		"one long line":   slices.Concat(fill("x", size/2), fill(begin+end, size/2)),
		"comments":        fill("# "+begin+"\n", size),
		"nested":          fill("\x30\x80\x06\x09\x2A\x86\x48\x86\xF7\x0D\x01\x07\x02\xA0\x80", size),
		"a long OID":      ber.Encode(ber.Sequence, tbs, empty, []byte{ber.BitString, 1, 0}),
	}
}

// Work that grows with the square of the size takes minutes on these.
func TestCraftedFilesAreRefusedInOnePass(t *testing.T) {
	t.Parallel()
	for name, data := range crafted(1 << 19) {
		if _, err := (certs.Reader{}).Decode("", data); err == nil {
			t.Errorf("%s: taken", name)
		}
	}
}

func TestDecodeStopsAtTheFirstFault(t *testing.T) {
	inputs := crafted(1 << 20)
	for name, data := range inputs {
		if _, err := certs.Decode(data); err == nil {
			t.Errorf("%s: taken", name)
		}
	}
	for _, name := range []string{"padded elements", "nested"} {
		if count := testing.AllocsPerRun(1, func() { _, _ = certs.Decode(inputs[name]) }); count > 20 {
			t.Errorf("%s: %v allocations", name, count)
		}
	}
}

func TestDecodeTakesNoneOfTheFormsOfFiles(t *testing.T) {
	for name, data := range map[string][]byte{
		"PKCS #7":  must(pkcs7.DegenerateCertificate(id.Cert.Raw)),
		"padded":   append(slices.Clone(id.Cert.Raw), 0, 0),
		"one line": []byte(strings.ReplaceAll(string(id.CertPEM()), "\n", " ")),
	} {
		if _, err := certs.Decode(data); err == nil {
			t.Errorf("%s: taken", name)
		}
	}
}

func BenchmarkCrafted(b *testing.B) {
	for name, data := range crafted(1 << 20) {
		b.Run("network/"+name, func(b *testing.B) {
			for b.Loop() {
				_, _ = certs.Decode(data)
			}
		})
		b.Run("file/"+name, func(b *testing.B) {
			for b.Loop() {
				_, _ = certs.Reader{}.Decode("", data)
			}
		})
	}
}
