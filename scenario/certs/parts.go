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

	// Quotes of JSON or of a mail. Other text before a block may be meant to take it out of use,
	// and OpenSSL would pass the block over.
	harmlessPrefix = regexp.MustCompile(`(^|\\n)["'>\[, ]*$`)

	errDamaged     = errors.New("a PEM block is damaged or cut short")
	errTextBefore  = errors.New("other text stands before BEGIN on its line")
	errHalfComment = errors.New("BEGIN stands in a comment, and the rest of the block does not")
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

// lineState is what stands before a marker on its line.
type lineState struct {
	number           int
	comment, hasText bool
}

// advance takes in the text up to the next marker. That is no prefix if it is the body of a block on one line.
func (l *lineState) advance(between string, isBody bool) {
	if breaks := strings.Count(between, "\n"); breaks > 0 {
		*l = lineState{number: l.number + breaks}
		between = between[strings.LastIndexByte(between, '\n')+1:]
	} else if isBody {
		return
	}
	prefix := text.Plain(between)
	l.comment = l.comment || isComment(prefix)
	l.hasText = l.hasText || !isBody && !harmlessPrefix.MatchString(prefix)
}

// splitPEM returns a part for every block that is not wholly commented out, with the reason if it is of no use.
func splitPEM(content string) []part {
	var parts []part
	var open *part // the block whose end is awaited
	closeBlock := func(body, endLabel string) {
		switch {
		case open == nil, errors.Is(open.damage, errHalfComment) && staysInComment(body):
			return
		case errors.Is(open.damage, errDamaged) && endLabel != "" && open.label == endLabel:
			open.decode(body)
		}
		parts = append(parts, *open)
	}
	line := lineState{number: 1}
	position := 0
	for _, match := range pemMarker.FindAllStringSubmatchIndex(content, -1) {
		between := content[position:match[0]]
		position = match[1]
		isBegin := strings.EqualFold(content[match[2]:match[3]], "BEGIN")
		line.advance(between, open != nil && !isBegin)
		label := strings.ToUpper(strings.Join(strings.Fields(content[match[4]:match[5]]), " "))
		found := part{label: label, line: line.number, damage: errDamaged}
		if !isBegin {
			if open == nil && !line.comment {
				parts = append(parts, found)
			}
			closeBlock(between, label)
			open = nil
			continue
		}
		closeBlock(between, "")
		switch {
		case line.comment:
			found.damage = errHalfComment
		case line.hasText:
			found.damage = errTextBefore
		}
		open = &found
	}
	closeBlock(content[position:], "")
	return parts
}

// staysInComment reports whether every line after the first is a comment or empty.
func staysInComment(body string) bool {
	_, rest, _ := strings.Cut(body, "\n")
	for line := range strings.Lines(rest) {
		line = text.Plain(line)
		if line != "" && !isComment(line) {
			return false
		}
	}
	return true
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
		p.data = data
		p.damage = nil
	}
}
