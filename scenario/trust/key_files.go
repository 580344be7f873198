package trust

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"apdugate/scenario/certs"
	"apdugate/scenario/text"
)

// ReadKeys returns the keys in files of certificates, bundles or bare public keys, for [Config.Distrust].
// A key that is missed would stay trusted, so whatever cannot be read is an error.
func ReadKeys(paths ...string) ([]Key, error) {
	var keys []Key
	for _, path := range paths {
		entries, err := readEntries(path)
		if err != nil {
			return nil, err
		}
		for i, der := range entries {
			key, err := parseKey(der)
			if err != nil {
				return nil, fmt.Errorf("%s: entry %d: %w", path, i+1, err)
			}
			keys = append(keys, key)
		}
	}
	return keys, nil
}

// readEntries returns the DER of each certificate and key in a file.
func readEntries(path string) ([][]byte, error) {
	data, err := text.ReadFile(path)
	if err != nil {
		return nil, err
	}
	if isBareKey(data) {
		return [][]byte{data}, nil
	}
	content := text.Decode(data)
	if der, err := text.Base64(content); err == nil && isBareKey(der) {
		return [][]byte{der}, nil
	}
	switch {
	case mixesForms(data, content):
		return nil, fmt.Errorf("%s: it mixes PEM with data in another form; give each a file of its own", path)
	case strings.Contains(content, "PRIVATE KEY-----"):
		return nil, fmt.Errorf("%s: it holds a private key; give the output of: openssl pkey -pubout", path)
	case !strings.Contains(content, "PUBLIC KEY-----"):
		return certs.ReadRaw(path)
	}
	entries, err := pemEntries(data, content)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return entries, nil
}

func isBareKey(der []byte) bool {
	_, isRSA := parseRSAKey(der)
	_, err := parseKeyInfo(der)
	return isRSA || err == nil
}

func pemEntries(data []byte, content string) ([][]byte, error) {
	blocks, err := certs.Blocks(data)
	if err != nil {
		return nil, err
	}
	if len(pemMarker.FindAllString(content, -1)) != 2*len(blocks) {
		return nil, errors.New("a PEM block is damaged or cut short")
	}
	var entries [][]byte
	for _, block := range blocks {
		if block.Type != "CERTIFICATE" && !strings.HasSuffix(block.Type, "PUBLIC KEY") {
			return nil, fmt.Errorf("found %.40q beside public keys; give it a file of its own", block.Type)
		}
		entries = append(entries, block.Bytes)
	}
	return entries, nil
}

var (
	pemMarker = regexp.MustCompile(`(?i)[\p{Pd}−]{2,} ?(BEGIN|END)\b`)
	pemBlock  = regexp.MustCompile(`(?is)[\p{Pd}−]{2,} ?BEGIN\b.*?[\p{Pd}−]{2,} ?END\b`)
	// strayData is binary, or the first line of an ASN.1 SEQUENCE in base64.
	strayData = regexp.MustCompile(`[\x00-\x08]|(?m:^\s*M[A-Za-z0-9+/]{59})`)
)

// mixesForms finds what "cat" makes of unlike files. A reader of PEM would take the others for comments.
func mixesForms(data []byte, content string) bool {
	if bytes.Contains(data, []byte("-----BEGIN ")) && bytes.IndexByte(bytes.TrimRight(data, "\x00"), 0) >= 0 {
		return true // beside UTF-16 or DER
	}
	outside := pemBlock.ReplaceAllString(content, "")
	return len(outside) < len(content) && strayData.MatchString(strings.TrimRight(outside, "\x00"))
}
