package main

import (
	"os"

	"github.com/alecthomas/kong"

	"apdugate/cmd/apdugatectl/internal/settings"
)

// BeforeResolve has the file fill in what neither a flag nor a variable gives.
func (*program) BeforeResolve(k *kong.Context) error {
	var path string
	for _, flag := range k.Flags() {
		if flag.Name == "config" {
			path, _ = k.FlagValue(flag).(string)
		}
	}
	variables, err := settings.Read(path)
	k.AddResolver(kong.ResolverFunc(func(_ *kong.Context, _ *kong.Path, flag *kong.Flag) (any, error) {
		if len(flag.Envs) == 0 || variables[flag.Envs[0]] == "" {
			return nil, nil
		}
		if _, isSet := os.LookupEnv(flag.Envs[0]); isSet {
			return nil, nil
		}
		return variables[flag.Envs[0]], nil
	}))
	return err
}
