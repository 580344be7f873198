package sim

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"apdugate/scenario/text"
)

// maxPathLength bounds how deep an image's folders nest.
const maxPathLength = 256

type image struct {
	ATR   hexBytes    `json:"coldAnswerToReset"`
	Files []imageFile `json:"files"`
}

type imageFile struct {
	Path    string     `json:"path"`
	Type    string     `json:"type"`
	Rules   string     `json:"accessRules"`
	AID     hexBytes   `json:"applicationIdentifier"`
	FID     hexBytes   `json:"fileIdentifier"`
	SFI     hexBytes   `json:"shortFileIdentifier"`
	Body    hexBytes   `json:"body"`
	Records []hexBytes `json:"records"`
}

type hexBytes []byte

// UnmarshalText takes the first value of a set such as "{d276,a000}".
func (h *hexBytes) UnmarshalText(digits []byte) (err error) {
	first, _, _ := strings.Cut(strings.Trim(string(digits), "{}"), ",")
	*h, err = text.Hex(first)
	return err
}

// LoadEGK builds a card from a JSON image, as docs/simulator.md describes it.
func LoadEGK(data []byte) (*EGK, error) {
	var img image
	if err := json.Unmarshal([]byte(text.Decode(data)), &img); err != nil {
		return nil, fmt.Errorf("not a card image: %w", err)
	}
	if len(img.ATR) < 2 || len(img.ATR) > 33 {
		return nil, errors.New("the image needs a coldAnswerToReset of 2 to 33 bytes")
	}
	// A folder's path is a prefix of its children's, so it sorts before them.
	slices.SortStableFunc(img.Files, func(a, b imageFile) int { return cmp.Compare(a.Path, b.Path) })
	files := map[string]*file{}
	for _, entry := range img.Files {
		f, err := entry.file()
		parent := files[path.Dir(entry.Path)]
		switch {
		case err != nil:
			return nil, fmt.Errorf("%.100q: %w", entry.Path, err)
		case files[entry.Path] != nil:
			return nil, fmt.Errorf("%q is in the image twice", entry.Path)
		case parent != nil && parent.kind == folderFile:
			parent.add(f)
		case entry.Path != "MF":
			return nil, fmt.Errorf("%q lies in no folder of the image", entry.Path)
		}
		files[entry.Path] = f
	}
	root := files["MF"]
	if root == nil || root.kind != folderFile {
		return nil, errors.New(`the image has no folder "MF"`)
	}
	return &EGK{atr: img.ATR, root: root, folder: root}, nil
}

func (entry imageFile) file() (*file, error) {
	if len(entry.Path) > maxPathLength || len(entry.AID) > 16 || len(entry.FID) > 2 || len(entry.SFI) > 1 {
		return nil, errors.New("its path or an identifier is too long")
	}
	f := &file{aid: entry.AID, fid: entry.FID, body: entry.Body}
	if len(entry.SFI) == 1 {
		f.sfi = entry.SFI[0]
	}
	for _, record := range entry.Records {
		f.records = append(f.records, record)
	}
	var command string
	switch entry.Type {
	case "ADF", "Application", "DF":
		f.kind = folderFile
		command = "80||84"
	case "TransparentElementaryFile":
		f.kind = transparentFile
		command = "00||b0"
	case "LinearFixedElementaryFile", "LinearVariableElementaryFile", "CyclicElementaryFile":
		f.kind = recordFile
		command = "00||b2"
	default:
		return nil, fmt.Errorf("the type %.40q is unknown", entry.Type)
	}
	f.readable = open
	if entry.Rules != "" {
		f.readable = admittedBy(entry.Rules, command)
	}
	return f, nil
}

// admittedBy reads gematik's notation for access rules, such as
//
//	CB{[ACTIVATED,1,{({00||b0||??||??},ALW)}]}, CL{[ACTIVATED,1,{({00||b0||??||??},AND{SMMAC(02),SMRSPENC})}]}
//
// CB is the contacts and CL the radio. Key 02 is the one that PACE agrees on.
func admittedBy(rules, command string) privilege {
	rules = strings.ToLower(strings.Join(strings.Fields(rules), ""))
	contact, radio, _ := strings.Cut(rules, "cl{")
	var admitted privilege
	if holds(condition(contact, command), "alw") {
		admitted |= byContact
	}
	if holds(condition(radio, command), "alw") {
		admitted |= byRadio
	}
	if holds(condition(radio, command), "alw", "smmac(02)", "smcmdenc", "smrspenc") {
		admitted |= byRadioWithPACE
	}
	return admitted
}

// condition returns the text from a command's condition on, for an activated file.
func condition(rules, command string) string {
	_, rules, _ = strings.Cut(rules, "[activated")
	rules, _, _ = strings.Cut(rules, "]")
	_, rules, _ = strings.Cut(rules, command)
	_, rules, _ = strings.Cut(rules, "},")
	return rules
}

// holds evaluates the AND and OR expression at the start of s, given the facts that are true.
func holds(s string, facts ...string) bool {
	value, _ := evaluate(s, facts, 0)
	return value
}

func evaluate(s string, facts []string, depth int) (value bool, rest string) {
	const maxDepth = 16
	end := strings.IndexAny(s, "{},()")
	if end < 0 || depth > maxDepth {
		return false, ""
	}
	if s[end] == '(' {
		end += strings.IndexByte(s[end:], ')') + 1
		return slices.Contains(facts, s[:end]), s[end:]
	}
	if s[end] != '{' {
		return slices.Contains(facts, s[:end]), s[end:]
	}
	all := true
	some := false
	for rest = s[end:]; rest != "" && rest[0] != '}'; {
		value, rest = evaluate(rest[1:], facts, depth+1)
		all = all && value
		some = some || value
	}
	return s[:end] == "and" && all || s[:end] == "or" && some, strings.TrimPrefix(rest, "}")
}
