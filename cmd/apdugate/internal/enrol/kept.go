package enrol

import (
	"slices"
	"strings"

	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/text"
)

// trustLimits is the settings that narrow whom a gateway trusts. No option sets them, and they stay as they are.
type trustLimits struct {
	Distrust   []string `toml:"distrust"`
	Policies   []string `toml:"policies"`
	Roles      []string `toml:"roles"`
	OCSPMaxAge string   `toml:"ocsp_max_age"`
}

// readTrustLimits fails on a file that it cannot read, if that may hold any.
func readTrustLimits(path string, old []byte) (trustLimits, error) {
	var file struct {
		Trust trustLimits `toml:"trust"`
	}
	err := config.DecodeSome(path, old, &file)
	if err != nil && mentionsAny(old, "distrust", "policies", "roles", "ocsp_max_age") {
		return trustLimits{}, cli.Hint(err, "mend or remove the file: what it says under [trust] would be lost")
	}
	return file.Trust, nil
}

func mentionsAny(file []byte, keys ...string) bool {
	content := strings.ToLower(text.Decode(file))
	return slices.ContainsFunc(keys, func(key string) bool { return strings.Contains(content, key) })
}

func (e *Enrolment) warnOfDroppedKeys(old, fresh []byte) {
	before, _ := config.KeysIn(e.ConfigFile, old) // a file that cannot be read has had its warning
	after, _ := config.KeysIn(e.ConfigFile, fresh)
	dropped := slices.DeleteFunc(before, func(key string) bool { return slices.Contains(after, key) })
	if len(dropped) > 0 {
		e.warn("the new configuration leaves out " + strings.Join(dropped, ", "))
	}
}
