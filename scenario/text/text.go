// Package text handles text that comes from outside: files as editors save
// them, bytes written as hex or base64, and strings bound for a terminal.
package text

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// MaxFileSize is the most that [ReadFile] and [ReadAll] take.
const MaxFileSize = 8 << 20

// ReadFile returns a file's bytes as they are, up to [MaxFileSize].
func ReadFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return ReadAll(path, file)
}

// ReadAll reads r to its end, up to [MaxFileSize]. Errors mention name.
func ReadAll(name string, r io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, MaxFileSize+1))
	if err != nil {
		return nil, err
	}
	if len(data) > MaxFileSize {
		return nil, fmt.Errorf("%s is larger than %d MiB", name, MaxFileSize>>20)
	}
	return data, nil
}

// Decode turns a text file into a string with "\n" line ends. It reads UTF-8
// and UTF-16, with or without a byte-order mark. Bytes of a legacy code page
// pass through, since they do no harm in a comment: check with [utf8.ValidString]
// where they would.
func Decode(data []byte) string {
	if order := detectUTF16(data); order != nil {
		data = fromUTF16(data, order)
	}
	// Marks also turn up in mid-file, where files were concatenated, and DOS
	// tools end a file with Ctrl-Z.
	s := strings.ReplaceAll(string(data), "\uFEFF", "")
	s = strings.ReplaceAll(strings.TrimRight(s, "\x1a"), "\r\n", "\n")
	return strings.ReplaceAll(s, "\r", "\n")
}

func detectUTF16(data []byte) binary.ByteOrder {
	switch {
	case len(data) < 2:
		return nil
	case bytes.HasPrefix(data, []byte{0xFF, 0xFE}), data[0] != 0 && data[1] == 0:
		return binary.LittleEndian
	case bytes.HasPrefix(data, []byte{0xFE, 0xFF}), data[0] == 0 && data[1] != 0:
		return binary.BigEndian
	}
	return nil
}

// fromUTF16 replaces what it cannot read. Package encoding/unicode would make the gateway's program larger.
func fromUTF16(data []byte, order binary.ByteOrder) []byte {
	units := make([]uint16, 0, len(data)/2+1)
	for ; len(data) >= 2; data = data[2:] {
		units = append(units, order.Uint16(data))
	}
	if len(data) > 0 {
		units = append(units, utf8.RuneError)
	}
	return []byte(string(utf16.Decode(units)))
}

// Hex decodes hex digits in either case. Spaces or colons may stand between
// bytes, and a group may start with 0x. Errors quote one character at most,
// because the digits may be a PIN.
func Hex(s string) ([]byte, error) {
	var decoded []byte
	groups := strings.FieldsFunc(s, func(r rune) bool { return unicode.IsSpace(r) || r == ':' })
	for i, group := range groups {
		if len(group) > 2 && strings.EqualFold(group[:2], "0x") {
			group = group[2:]
		}
		for _, r := range group {
			if !unicode.Is(unicode.ASCII_Hex_Digit, r) {
				return nil, notHex(r)
			}
		}
		var err error
		if decoded, err = hex.AppendDecode(decoded, []byte(group)); err != nil {
			return nil, fmt.Errorf("group %d has an odd number of hex digits", i+1)
		}
	}
	return decoded, nil
}

func notHex(r rune) error {
	if IsLookalike(r) {
		return fmt.Errorf("%s is not a hex digit", Describe(r))
	}
	return fmt.Errorf("%q is not a hex digit", r)
}

// Base64 decodes either alphabet, padded or not, on any number of lines.
func Base64(s string) ([]byte, error) {
	// Binary junk shows within a few bytes. Splitting it into fields would take long, and others wait meanwhile.
	if strings.ContainsFunc(s, isForeignToBase64) {
		return nil, errNotBase64
	}
	s = strings.TrimRight(strings.Join(strings.Fields(s), ""), "=")
	alphabet := base64.RawStdEncoding
	if strings.ContainsAny(s, "-_") {
		alphabet = base64.RawURLEncoding
	}
	decoded, err := alphabet.DecodeString(s)
	if err != nil {
		return nil, errNotBase64
	}
	return decoded, nil
}

var errNotBase64 = errors.New("not base64")

func isForeignToBase64(r rune) bool { return (r < '+' || r > 'z') && !unicode.IsSpace(r) }

// Printable escapes whatever could move a cursor, start a line or reorder text.
func Printable(s string) string {
	var out strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if unicode.IsPrint(r) && (r != utf8.RuneError || size > 1) {
			out.WriteRune(r)
		} else {
			quoted := strconv.QuoteToASCII(s[:size])
			out.WriteString(quoted[1 : len(quoted)-1])
		}
		s = s[size:]
	}
	return out.String()
}
