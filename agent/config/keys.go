package config

import (
	"slices"
	"strings"
)

// KeysIn returns the keys that a file sets, sorted, as in "trust.anchors".
func KeysIn(path string, data []byte) ([]string, error) {
	var file map[string]any // the values do not matter
	if err := DecodeSome(path, data, &file); err != nil {
		return nil, err
	}
	keys := appendKeys(nil, "", file)
	slices.Sort(keys)
	return slices.Compact(keys), nil
}

func appendKeys(keys []string, name string, value any) []string {
	switch value := value.(type) {
	case map[string]any:
		for key, inner := range value {
			keys = appendKeys(keys, name+"."+strings.ToLower(key), inner)
		}
	case []any:
		for _, inner := range value {
			keys = appendKeys(keys, name, inner)
		}
	default:
		keys = append(keys, strings.TrimPrefix(name, "."))
	}
	return keys
}
