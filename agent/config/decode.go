package config

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"

	"apdugate/scenario/text"
)

// Decode reads TOML into a struct, however an editor has saved it. An unknown key
// is an error, which like any other begins with path and the line.
func Decode[T any](path string, data []byte, into *T) error {
	return decode(path, data, into, true)
}

// DecodeSome is [Decode] for a struct that has only some of the file's keys.
func DecodeSome[T any](path string, data []byte, into *T) error {
	return decode(path, data, into, false)
}

func decode[T any](path string, data []byte, into *T, strict bool) error {
	source, err := asUTF8(path, text.Decode(data))
	if err == nil {
		source, err = asTyped(path, source)
	}
	if err != nil {
		return err
	}
	decoder := toml.NewDecoder(strings.NewReader(source))
	if strict {
		decoder.DisallowUnknownFields()
	}
	if err := decoder.Decode(into); err != nil {
		return explain(path, source, keysOf(reflect.TypeFor[T]()), err)
	}
	return nil
}

// asUTF8 lets a legacy code page pass in comments, where it does not matter which it is.
func asUTF8(path, source string) (string, error) {
	lines := strings.Split(source, "\n")
	for i, line := range lines {
		before, _, _ := strings.Cut(line, "#")
		endsInString := strings.Count(before, `"`)%2+strings.Count(before, "'")%2 > 0
		if !utf8.ValidString(line) && (!utf8.ValidString(before) || endsInString) {
			return "", fmt.Errorf("%s:%d: this line is not UTF-8; save the file as UTF-8", path, i+1)
		}
		lines[i] = strings.ToValidUTF8(line, "?")
	}
	return strings.Join(lines, "\n"), nil
}

func explain(path, source string, keys knownKeys, err error) error {
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		first := unknown.Errors[0]
		line, _ := first.Position()
		key := strings.Join(first.Key(), ".")
		nearest := keys.nearest(key)
		problem := fmt.Sprintf("unknown key %q; the nearest known key is %q", key, nearest)
		if strings.HasSuffix(strings.ToLower(key), "."+nearest) && !strings.Contains(nearest, ".") {
			problem += ", which has to stand above the first [table]"
		}
		return fmt.Errorf("%s:%d: %s", path, line, problem)
	}
	problem := strings.TrimPrefix(err.Error(), "toml: ")
	decodeErr, ok := errors.AsType[*toml.DecodeError](err)
	if wrong, isDuration := errors.AsType[notADuration](err); !ok && isDuration { // go-toml gives no line for a number
		pattern := `(?m)^[^#\n]*(timeout|age|wait|for|within)\s*=\s*` + regexp.QuoteMeta(wrong.written) + `\s*(#|$)`
		if at := regexp.MustCompile(pattern).FindStringIndex(source); at != nil {
			path += fmt.Sprint(":", 1+strings.Count(source[:at[0]], "\n"))
		}
	}
	if !ok {
		return fmt.Errorf("%s: %s", path, problem)
	}
	line, column := decodeErr.Position()
	problem = cmp.Or(explainSyntax(source, line, column), problem)
	key := strings.Join(decodeErr.Key(), ".")
	if kind, known := keys[strings.ToLower(key)]; known && strings.HasPrefix(problem, "cannot ") {
		problem = fmt.Sprintf("%s must be %s", key, describe(key, kind))
	}
	return fmt.Errorf("%s:%d: %s", path, line, problem)
}

func describe(key string, kind reflect.Type) string {
	switch {
	case kind.Kind() == reflect.Bool:
		return "true or false, without quotes"
	case kind.Kind() == reflect.Int:
		return "a whole number, without quotes"
	case kind.Kind() == reflect.Slice && isTable(kind.Elem()):
		return fmt.Sprintf("written as [[%s]]", key)
	case kind.Kind() == reflect.Slice:
		return `a list, as in ["…"]`
	case isTable(kind):
		return fmt.Sprintf("written as [%s]", key)
	}
	return "a string in quotes"
}

func isTable(kind reflect.Type) bool {
	return kind.Kind() == reflect.Struct && kind.Field(0).Tag.Get("toml") != ""
}

// knownKeys holds the type of every key, by its dotted name.
type knownKeys map[string]reflect.Type

func keysOf(file reflect.Type) knownKeys {
	keys := knownKeys{}
	if file.Kind() != reflect.Struct {
		return keys
	}
	for field := range file.Fields() {
		name := field.Tag.Get("toml")
		table := field.Type
		keys[name] = table
		if table.Kind() == reflect.Slice {
			table = table.Elem()
		}
		if isTable(table) {
			for inner := range table.Fields() {
				keys[name+"."+inner.Tag.Get("toml")] = inner.Type
			}
		}
	}
	return keys
}

// nearest weighs the last part most, so that it also finds a key that stands in the wrong table.
func (keys knownKeys) nearest(unknown string) (nearest string) {
	split := func(key string) (table, name string) {
		dot := strings.LastIndexByte(key, '.')
		return key[:max(dot, 0)], key[dot+1:]
	}
	table, name := split(strings.ToLower(unknown))
	best := -1
	for key := range keys {
		keyTable, keyName := split(key)
		distance := editDistance(name, keyName)
		switch {
		case keyName == name+"_file":
			distance = 1
		case strings.Contains(keyName, name) || strings.Contains(name, keyName):
			distance = min(distance, 2)
		}
		if keyTable != table {
			distance = 2*distance + 1
		}
		if best < 0 || distance < best || distance == best && key < nearest {
			best = distance
			nearest = key
		}
	}
	return nearest
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			distance := min(diagonal, row[j]+1, row[j+1]+1)
			diagonal = row[j+1]
			row[j+1] = distance
		}
	}
	return row[len(b)]
}
