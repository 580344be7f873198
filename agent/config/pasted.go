package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"

	"apdugate/scenario/text"
)

var (
	// tomlToken matches whatever is not read character by character: strings, comments, and a key with its sign.
	// In the last three alternatives a word processor has changed one quote or both.
	tomlToken = regexp.MustCompile(`^(?:#.*|"""(?s:\\.|[^\\])*?"{3,5}|'''(?s:.)*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'` +
		`|["“”„‟«»″][^"“”„‟«»″\n]*["“”„‟«»″]|['‘’‚‛‹›][^'‘’‚‛‹›\n]*['‘’‚‛‹›]|[\w-]+)`)
	validEscapes = regexp.MustCompile(`\\([btnfre"\\]|x[[:xdigit:]]{2}|u[[:xdigit:]]{4}|U[[:xdigit:]]{8})`)
	escapedRunes = regexp.MustCompile(`\\(u[[:xdigit:]]{4}|")`)
	fileEnding   = regexp.MustCompile(`(?i)\.(pem|crt|cer|der|key|pub|p12|pfx|p7b|p7c|txt|toml|json|xml)$`)
	drivePath    = regexp.MustCompile(`^[A-Za-z]:\\`)

	// freeText are the keys whose values may be anything, and name no file that has to be there already.
	freeText = []string{
		"mandant", "workplace", "workplaces", "name", "match", "readers", "username", "client_id",
		"read_groups", "act_groups", "state_dir", "control_socket", "port", "pki", "carshare",
	}

	// Joiners are left alone, since some scripts need them.
	unmeantInValues = strings.NewReplacer("\u200B", "", "\u2060", "", "\u00AD", "", "\u200E", "", "\u200F", "",
		"\u202A", "", "\u202C", "")
)

// asTyped undoes what pasting from a web page, a word processor or Windows does to TOML. Lines keep their numbers.
func asTyped(path, source string) (string, error) {
	if !strings.ContainsFunc(source, text.IsLookalike) && !strings.Contains(source, `\`) {
		return source, nil
	}
	var out strings.Builder
	var word, key string // the last bare word, and the last that an equals sign followed
	for rest := source; rest != ""; {
		first, size := utf8.DecodeRuneInString(rest)
		token := tomlToken.FindString(rest)
		if token == "" {
			token = rest[:size]
		}
		rest = rest[len(token):]
		var err error
		switch isQuote := first == '"' || first == '\'' || text.IsOddQuote(first); {
		case text.IsOddSpace(first):
			token = " "
		case text.IsInvisible(first):
			token = ""
		case first == '=':
			key = word
		case strings.HasPrefix(token, `"""`), strings.HasPrefix(token, "'''"):
		case isQuote && len(token) > size:
			mended, refusal := stringAsTyped(key, token)
			if mended != token && !worksAsWritten(filepath.Dir(path), key, token) {
				token = mended
				err = refusal
			}
			word = strings.Trim(token, `"'`) // a key may stand in quotes
		case first != ' ' && first != '\t':
			word = token
		}
		if err != nil {
			return "", fmt.Errorf("%s:%d: %w", path, 1+strings.Count(out.String(), "\n"), err)
		}
		out.WriteString(token)
	}
	return out.String(), nil
}

// worksAsWritten reports whether a string is sound TOML, and is free text or the name of a file that is there.
func worksAsWritten(folder, key, token string) bool {
	var line struct{ Value string }
	if toml.Unmarshal([]byte("Value = "+token), &line) != nil {
		return false
	}
	if slices.Contains(freeText, strings.ToLower(key)) {
		return true
	}
	isThere := func(path string) bool {
		_, err := os.Lstat(path)
		return err == nil || errors.Is(err, fs.ErrPermission)
	}
	if filepath.IsAbs(line.Value) {
		return isThere(line.Value)
	}
	home, _ := os.UserHomeDir()
	inHome, startsAtHome := strings.CutPrefix(line.Value, "~/")
	return isThere(filepath.Join(folder, line.Value)) || startsAtHome && isThere(filepath.Join(home, inHome))
}

func stringAsTyped(key, token string) (string, error) {
	opening, size := utf8.DecodeRuneInString(token)
	_, closingSize := utf8.DecodeLastRuneInString(token)
	value := strings.TrimFunc(unmeantInValues.Replace(token[size:len(token)-closingSize]), text.IsOddSpace)
	quote := `"`
	if strings.ContainsRune("'‘’‚‛‹›", opening) {
		quote = "'"
	}
	if !strings.Contains(value, `\`) {
		return quote + value + quote, nil
	}
	hasBadEscape := quote == `"` && strings.Contains(validEscapes.ReplaceAllString(value, ""), `\`)
	meansEscapes := quote == `"` && !hasBadEscape && escapedRunes.MatchString(value) || strings.Contains(value, "-----")
	isPath := fileEnding.MatchString(value) || strings.HasSuffix(key, "_file") || drivePath.MatchString(value)
	isPath = isPath && !meansEscapes && !slices.Contains(freeText, strings.ToLower(key))
	switch {
	case isPath && drivePath.MatchString(value) && runtime.GOOS != "windows":
		return "", errors.New("this is a Windows path, with a drive and backslashes; give one on this machine")
	case isPath:
		if quote == `"` && !hasBadEscape {
			value = strings.ReplaceAll(value, `\\`, `\`)
		}
		value = strings.ReplaceAll(value, `\`, "/")
	case hasBadEscape:
		return "", errors.New(`between double quotes a backslash starts an escape; write / in a path, and else \\`)
	}
	return quote + value + quote, nil
}

var bareValue = regexp.MustCompile(`^\s*[\w.]+\s*=\s*([^\s"'\[{#][^"'#]*?)\s*(#|$)`)

// explainSyntax mends two messages of go-toml: it names only the first byte of a character that it did not expect,
// and takes a value without quotes for a misspelt number or keyword. It returns "" for other faults.
func explainSyntax(source string, lineNumber, column int) string {
	lines := strings.Split(source, "\n")
	if lineNumber < 1 || lineNumber > len(lines) {
		return ""
	}
	line := lines[lineNumber-1]
	found, _ := utf8.DecodeRuneInString(line[min(max(column-1, 0), len(line)):])
	if found >= utf8.RuneSelf && found != utf8.RuneError {
		return text.Describe(found) + " cannot stand here"
	}
	value := bareValue.FindStringSubmatch(line)
	if value == nil || toml.Unmarshal([]byte("key = "+value[1]), new(struct{})) == nil {
		return ""
	}
	if slices.Contains([]string{"true", "false", "yes", "no", "on", "off"}, strings.ToLower(value[1])) {
		return "write true or false in small letters, or put the value in quotes"
	}
	return "the value has to stand in quotes"
}
