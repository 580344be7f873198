package certs

import (
	"errors"
	"regexp"
	"strings"

	"apdugate/scenario/text"
)

// A part is a block of PEM, or all of a file that is binary or bare base64.
type part struct {
	label   string // in capitals; empty unless it is PEM
	line    int    // where the block begins
	dekInfo string // the cipher and IV of a key that is encrypted as in RFC 1421
	data    []byte
	damage  error // why there is no data
}

var (
	// Word processors and blogs turn the five hyphens into fewer, longer dashes.
	pemMarker = regexp.MustCompile(`(?i)[\p{Pd}−]{2,5} ?(BEGIN|END)[ \p{Zs}]([A-Z0-9 #.\p{Zs}]+?) ?[\p{Pd}−]{2,5}`)
	pemHeader = regexp.MustCompile(`(?i)(Proc-Type|DEK-Info):\s*([\w-]+,\s*\w+)|(?m:^\s*[\w-]+: .*$)`)

	// What is left of line ends in a value that was copied from JSON.
	escapedLineEnds = strings.NewReplacer(`\r`, "", `\n`, "\n")

	// Other text before a block may be meant to take it out of use, and OpenSSL would pass it over.
	harmlessPrefix = regexp.MustCompile(`(^|["'=:]|^[> ]+|\\n)$`)

	errDamaged    = errors.New("a PEM block is damaged or cut short")
	errTextBefore = errors.New("other text stands before BEGIN on its line")
)

// splitParts undoes the text encoding of a file. There is at least one part, or an error.
// It takes more than [Blocks], which also reads what comes from the network.
func splitParts(path string, data []byte) ([]part, error) {
	if err := foreignForm(path, data); err != nil {
		return nil, err
	}
	if isBinary(data) {
		return []part{{data: data}}, nil
	}
	content := text.Decode(data)
	if parts := splitPEM(content); len(parts) > 0 {
		return parts, nil
	}
	if strings.TrimSpace(content) == "" {
		return nil, errors.New("the file is empty: neither PEM, DER nor base64")
	}
	der, err := text.Base64(text.WithoutInvisibles(content))
	if err != nil || len(der) == 0 || der[0] != 0x30 {
		return nil, errors.New("neither PEM, DER nor base64")
	}
	return []part{{data: der}}, nil
}

// Text may start with "0" too, but keys, certificates and signatures all have a length or a first tag that no text has.
func isBinary(data []byte) bool {
	return len(data) > 2 && data[0] == 0x30 && (data[1] >= 0x80 || data[2] == 0x02 || data[2] == 0x06)
}

func splitPEM(content string) []part {
	var parts []part
	var open *part // the block whose end is awaited
	line, linePrefix, position := 1, "", 0
	for _, match := range pemMarker.FindAllStringSubmatchIndex(content, -1) {
		between := content[position:match[0]]
		position = match[1]
		if breaks := strings.Count(between, "\n"); breaks > 0 || linePrefix == "" && open == nil {
			line += breaks
			linePrefix = text.Plain(between[strings.LastIndexByte(between, '\n')+1:])
		}
		label := strings.ToUpper(strings.Join(strings.Fields(content[match[4]:match[5]]), " "))
		switch {
		case strings.EqualFold(content[match[2]:match[3]], "BEGIN"):
			if isComment(linePrefix) {
				open = &part{}
				continue
			}
			parts = append(parts, part{label: label, line: line, damage: errDamaged})
			open = &parts[len(parts)-1]
			if !harmlessPrefix.MatchString(linePrefix) {
				open.damage = errTextBefore
				open = &part{}
			}
		case open != nil:
			if open.label == label {
				open.decode(between)
			}
			open = nil
		case !isComment(linePrefix):
			parts = append(parts, part{label: label, line: line, damage: errDamaged})
		}
	}
	return parts
}

// isComment reports whether a line that starts so was taken out of use, as OpenSSL would have it.
func isComment(prefix string) bool {
	return strings.HasPrefix(prefix, "#") || strings.HasPrefix(prefix, ";") || strings.HasPrefix(prefix, "//")
}

// decode reads what stands between a block's markers.
func (p *part) decode(body string) {
	body = text.WithoutInvisibles(escapedLineEnds.Replace(body))
	body = strings.ReplaceAll(body, "\n>", "\n") // quoted in a mail
	if strings.Contains(body, ":") {
		for _, header := range pemHeader.FindAllStringSubmatch(body, -1) {
			name, value, _ := strings.Cut(header[0], ":")
			if strings.EqualFold(strings.TrimSpace(name), "DEK-Info") {
				p.dekInfo = strings.TrimSpace(value)
			}
		}
		body = pemHeader.ReplaceAllString(body, "")
	}
	data, err := text.Base64(body)
	if err == nil && len(data) > 0 {
		p.data, p.damage = data, nil
	}
}
