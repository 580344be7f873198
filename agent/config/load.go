package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"

	"apdugate/scenario/text"
	"apdugate/scenario/trust"
)

// Defaults returns what holds for the keys that a file leaves out.
func Defaults() *Config {
	return &Config{
		StateDir: "/var/lib/apdugate", ControlSocket: "/run/apdugate/control.sock",
		Trust:   Trust{OCSP: OCSPRequire, OCSPMaxAge: Duration{trust.DefaultOCSPMaxAge}},
		Cards:   Cards{Types: []CardType{EGK}, Timeout: Duration{10 * time.Second}, SessionTimeout: Duration{120 * time.Second}},
		Control: Control{ReadGroups: []string{"adm"}, ActGroups: []string{"apdugate-admin"}},
		Update:  defaultUpdate(),
	}
}

// Load reads and checks a configuration file. It does not open the files that it names.
func Load(path string) (*Config, error) {
	data, err := text.ReadFile(path)
	if err != nil {
		return nil, err
	}
	c := Defaults()
	source, err := asUTF8(path, text.Decode(data))
	if err != nil {
		return nil, err
	}
	if err := toml.NewDecoder(strings.NewReader(source)).DisallowUnknownFields().Decode(c); err != nil {
		return nil, explain(path, source, err)
	}
	if len(c.Readers) == 0 {
		c.Readers = []Reader{{Driver: PCSC}}
	}
	if err := c.check(); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	folder, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	c.resolvePaths(folder)
	return c, nil
}

// asUTF8 lets a legacy code page pass in comments, where it does not matter which it is.
func asUTF8(path, source string) (string, error) {
	lines := strings.Split(source, "\n")
	for i, line := range lines {
		if before, _, _ := strings.Cut(line, "#"); !utf8.ValidString(line) && (!utf8.ValidString(before) || strings.Count(before, `"`)%2+strings.Count(before, "'")%2 > 0) {
			return "", fmt.Errorf("%s:%d: this line is not UTF-8; save the file as UTF-8", path, i+1)
		}
		lines[i] = strings.ToValidUTF8(line, "?")
	}
	return strings.Join(lines, "\n"), nil
}

func (c *Config) resolvePaths(folder string) {
	paths := []*string{&c.StateDir, &c.ControlSocket, &c.MQTT.CA, &c.MQTT.Cert, &c.MQTT.Key, &c.MQTT.PasswordFile}
	for _, list := range [][]string{c.Trust.Anchors, c.Trust.Intermediates, c.Trust.OCSPResponders, c.Update.Keys} {
		for i := range list {
			paths = append(paths, &list[i])
		}
	}
	for i := range c.Readers {
		if paths = append(paths, &c.Readers[i].Image); c.Readers[i].Bus == UART {
			paths = append(paths, &c.Readers[i].Port)
		}
	}
	for _, path := range paths {
		if *path != "" && !filepath.IsAbs(*path) {
			*path = filepath.Join(folder, *path)
		}
	}
}

func explain(path, source string, err error) error {
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		first := unknown.Errors[0]
		line, _ := first.Position()
		key := strings.Join(first.Key(), ".")
		return fmt.Errorf("%s:%d: unknown key %q; the nearest known key is %q", path, line, key, nearestKey(key))
	}
	problem := strings.TrimPrefix(err.Error(), "toml: ")
	decodeErr, ok := errors.AsType[*toml.DecodeError](err)
	if wrong, isDuration := errors.AsType[notADuration](err); !ok && isDuration { // go-toml gives no line for a number
		if at := regexp.MustCompile(`(?m)^[^#\n]*(timeout|age|wait|for|within)\s*=\s*` + regexp.QuoteMeta(string(wrong)) + `\s*(#|$)`).FindStringIndex(source); at != nil {
			path += fmt.Sprint(":", 1+strings.Count(source[:at[0]], "\n"))
		}
	}
	if !ok {
		return fmt.Errorf("%s: %s", path, problem)
	}
	line, _ := decodeErr.Position()
	key := strings.Join(decodeErr.Key(), ".")
	if kind, known := knownKeys()[strings.ToLower(key)]; known && strings.HasPrefix(problem, "cannot ") {
		problem = fmt.Sprintf("%s must be %s", key, describe(key, kind))
	}
	return fmt.Errorf("%s:%d: %s", path, line, problem)
}

func describe(key string, kind reflect.Type) string {
	switch {
	case kind.Kind() == reflect.Bool:
		return "true or false, without quotes"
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

// knownKeys returns the type of every key, by its dotted name.
func knownKeys() map[string]reflect.Type {
	keys := map[string]reflect.Type{}
	for field := range reflect.TypeFor[Config]().Fields() {
		name, table := field.Tag.Get("toml"), field.Type
		if keys[name] = table; table.Kind() == reflect.Slice {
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

// nearestKey weighs the last part most, so that it also finds a key that stands in the wrong table.
func nearestKey(unknown string) (nearest string) {
	split := func(key string) (table, name string) {
		dot := strings.LastIndexByte(key, '.')
		return key[:max(dot, 0)], key[dot+1:]
	}
	table, name := split(strings.ToLower(unknown))
	best := -1
	for key := range knownKeys() {
		keyTable, keyName := split(key)
		distance := editDistance(name, keyName)
		if strings.Contains(keyName, name) || strings.Contains(name, keyName) {
			distance = min(distance, 2) // "password" for "password_file"
		}
		if keyTable != table {
			distance = 2*distance + 1
		}
		if best < 0 || distance < best || distance == best && key < nearest {
			best, nearest = distance, key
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
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
