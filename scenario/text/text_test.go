package text_test

import (
	"bytes"
	"strings"
	"testing"

	"apdugate/scenario/text"
)

func TestDecode(t *testing.T) {
	for name, saved := range map[string]string{
		"clean":             "aü\nb\n",
		"BOM and CRLF":      "\xef\xbb\xbfaü\r\nb\r\n",
		"CR":                "aü\rb\r",
		"Ctrl-Z":            "aü\nb\n\x1a",
		"concatenated":      "\xef\xbb\xbfaü\n\xef\xbb\xbfb\n",
		"UTF-16LE":          "\xff\xfea\x00\xfc\x00\r\x00\n\x00b\x00\n\x00",
		"UTF-16BE":          "\xfe\xff\x00a\x00\xfc\x00\n\x00b\x00\n",
		"UTF-16LE, no mark": "a\x00\xfc\x00\n\x00b\x00\n\x00",
		"UTF-16BE, no mark": "\x00a\x00\xfc\x00\n\x00b\x00\n",
	} {
		if got := text.Decode([]byte(saved)); got != "aü\nb\n" {
			t.Errorf("%s: got %q", name, got)
		}
	}
}

func TestHex(t *testing.T) {
	for _, s := range []string{"00a4FF", "00 A4\tff", "00:a4:ff", "0x00 0XA4 0xff", "00\u00a0a4ff "} {
		if got, err := text.Hex(s); err != nil || !bytes.Equal(got, []byte{0, 0xA4, 0xFF}) {
			t.Errorf("Hex(%q) = %x, %v", s, got, err)
		}
	}
	for s, want := range map[string]string{"0 0a4": "group 1 has an odd", "123456g": `'g' is not`, "0x": `'x' is not`} {
		if _, err := text.Hex(s); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "1234") {
			t.Errorf("Hex(%q): got error %v, want %q", s, err, want)
		}
	}
}

func TestBase64(t *testing.T) {
	for _, s := range []string{"+/8=", "+/8", "-_8", " +/\r\n8=\n"} {
		if got, err := text.Base64(s); err != nil || !bytes.Equal(got, []byte{0xFB, 0xFF}) {
			t.Errorf("Base64(%q) = %x, %v", s, got, err)
		}
	}
	if _, err := text.Base64("a.b"); err == nil {
		t.Error("accepted a dot")
	}
}

func TestBase64RefusesJunkWithoutCopyingIt(t *testing.T) {
	junk := strings.Repeat("a \xff\x00", 1<<10)
	var err error
	allocations := testing.AllocsPerRun(10, func() { _, err = text.Base64(junk) })
	if err == nil || allocations > 0 {
		t.Errorf("got %v after %v allocations", err, allocations)
	}
}

func TestPrintable(t *testing.T) {
	got := text.Printable("Müller \x1b[2J\n\u202e\xff")
	if want := `Müller \x1b[2J\n\u202e\xff`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestReadAllIsBounded(t *testing.T) {
	_, err := text.ReadAll("big", bytes.NewReader(make([]byte, text.MaxFileSize+1)))
	if err == nil || !strings.Contains(err.Error(), "big is larger than 8 MiB") {
		t.Errorf("got %v", err)
	}
}
