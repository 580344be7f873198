package main

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/text"
)

// trustLimits is the settings that narrow whom a gateway trusts. No flag sets them, and they stay as they are.
type trustLimits struct {
	Trust struct {
		Distrust   []string `toml:"distrust"`
		Policies   []string `toml:"policies"`
		Roles      []string `toml:"roles"`
		OCSPMaxAge string   `toml:"ocsp_max_age"`
	} `toml:"trust"`
}

// readTrustLimits fails on a file that it cannot read, if that may hold any.
func readTrustLimits(path string, old []byte) (trustLimits, error) {
	var limits trustLimits
	err := config.DecodeSome(path, old, &limits)
	content := strings.ToLower(text.Decode(old))
	isNamed := func(key string) bool { return strings.Contains(content, key) }
	if err != nil && slices.ContainsFunc([]string{"distrust", "policies", "roles", "ocsp_max_age"}, isNamed) {
		return limits, cli.Hint(err, "mend or remove the file: what it says under [trust] would be lost")
	}
	return limits, nil
}

func (l trustLimits) writeTo(file *bytes.Buffer) {
	setList := func(key string, values []string) {
		if len(values) > 0 {
			writeSetting(file, key, values)
		}
	}
	setList("distrust", l.Trust.Distrust)
	setList("policies", l.Trust.Policies)
	setList("roles", l.Trust.Roles)
	if l.Trust.OCSPMaxAge != "" {
		writeSetting(file, "ocsp_max_age", l.Trust.OCSPMaxAge)
	}
}

func warnOfDroppedKeys(path string, old, fresh []byte) {
	before, _ := config.KeysIn(path, old) // a file that cannot be read has had its warning
	after, _ := config.KeysIn(path, fresh)
	dropped := slices.DeleteFunc(before, func(key string) bool { return slices.Contains(after, key) })
	if len(dropped) > 0 {
		printWarning(fmt.Errorf("the new configuration leaves out %s", strings.Join(dropped, ", ")))
	}
}
