package cli

import (
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/alecthomas/kong"

	"apdugate/scenario/text"
)

// asTyped undoes what web pages and word processors do to a command line: dashes for the hyphens of a flag,
// and spaces at which the shell does not split. It changes only what is, or starts with, a flag or a command.
func asTyped(parser *kong.Kong, args []string) []string {
	grammar := vocabularyOf(parser)
	var typed []string
	for i, arg := range args {
		isValue := len(typed) > 0 && grammar.takesValue[typed[len(typed)-1]]
		_, err := os.Lstat(arg) //nolint:gosec // a file's name stays as it is, wherever the user has it
		switch {
		case arg == "--":
			return append(typed, args[i:]...)
		case !strings.ContainsFunc(arg, text.IsLookalike) || err == nil:
			typed = append(typed, arg)
		default:
			typed = append(typed, grammar.mend(arg, isValue)...)
		}
	}
	return typed
}

// vocabulary is the words that a grammar knows.
type vocabulary struct {
	takesValue map[string]bool // by flag, with its hyphens
	commands   map[string]bool
}

func vocabularyOf(parser *kong.Kong) vocabulary {
	w := vocabulary{map[string]bool{}, map[string]bool{}}
	_ = kong.Visit(parser.Model, func(node kong.Visitable, next kong.Next) error { // the visitor never fails
		switch node := node.(type) {
		case *kong.Node:
			w.commands[node.Name] = true
		case *kong.Flag:
			w.takesValue["--"+node.Name] = !node.IsBool()
			if node.Short != 0 {
				w.takesValue["-"+string(node.Short)] = !node.IsBool()
			}
		}
		return next(nil)
	})
	return w
}

// mend splits arg where a flag or a command starts or ends. The spaces within a value stay.
func (w vocabulary) mend(arg string, isValue bool) []string {
	var mended []string
	inValue := false
	for rest := arg; rest != ""; {
		trimmed := strings.TrimLeftFunc(rest, text.IsOddSpace)
		gap := rest[:len(rest)-len(trimmed)]
		end := strings.IndexFunc(trimmed, text.IsOddSpace)
		if end < 0 {
			end = len(trimmed)
		}
		piece := trimmed[:end]
		rest = trimmed[end:]
		flag, isFlag := w.asFlag(piece)
		switch {
		case text.WithoutInvisibles(piece) == "":
		case isFlag && !isValue:
			mended = append(mended, flag)
			isValue = w.takesValue[flag]
			inValue = strings.Contains(flag, "=")
		case !isValue && !inValue && w.commands[text.Plain(piece)]:
			mended = append(mended, text.Plain(piece))
		case inValue:
			mended[len(mended)-1] += gap + piece
		default:
			mended = append(mended, piece)
			isValue = false
			inValue = true
		}
	}
	if len(mended) == 1 && inValue && !strings.HasPrefix(mended[0], "-") {
		return []string{arg}
	}
	return mended
}

func (w vocabulary) asFlag(piece string) (string, bool) {
	written, value, hasValue := strings.Cut(piece, "=")
	name, hasDash := strings.CutPrefix(text.Plain(written), "-")
	flag := "--" + strings.TrimPrefix(name, "-")
	if utf8.RuneCountInString(name) == 1 {
		flag = "-" + name
	}
	_, known := w.takesValue[flag]
	if hasValue {
		flag += "=" + value
	}
	return flag, hasDash && known
}

var escapedCharacter = regexp.MustCompile(`\\u[0-9a-f]{4}`)

// lookalikesIn names the characters in a message that are not what they seem.
func lookalikesIn(message string) []string {
	message = escapedCharacter.ReplaceAllStringFunc(message, func(escape string) string {
		character, _ := strconv.Unquote(`"` + escape + `"`) // what is no character is dropped
		return character
	})
	var names []string
	for _, r := range message {
		if text.IsLookalike(r) && len(names) < 3 && !slices.Contains(names, text.Describe(r)) {
			names = append(names, text.Describe(r))
		}
	}
	return names
}
