package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"

	"github.com/alecthomas/kong"

	"apdugate/agent/config"
	"apdugate/scenario/text"
)

// settings is the configuration file. Each key stands for the variable APDUGATE_KEY.
type settings struct {
	Broker         list     `toml:"broker"`
	Client         string   `toml:"client"`
	CA             filePath `toml:"ca"`
	Cert           filePath `toml:"cert"`
	Key            filePath `toml:"key"`
	Username       string   `toml:"username"`
	PasswordFile   filePath `toml:"password_file"`
	AllowPlaintext bool     `toml:"allow_plaintext"`
	Device         string   `toml:"device"`
	Mandant        string   `toml:"mandant"`
	Workplace      string   `toml:"workplace"`
	SignerCert     filePath `toml:"signer_cert"`
	SignerKey      filePath `toml:"signer_key"`
	PKI            filePath `toml:"pki"`
	DoorKeyFile    filePath `toml:"door_key_file"`
	DoorAdminFile  filePath `toml:"door_admin_file"`
	Carshare       filePath `toml:"carshare"`

	Proxy                 string   `toml:"proxy"`
	ProxyPasswordFile     filePath `toml:"proxy_password_file"`
	ALPN                  list     `toml:"alpn"`
	KeyPasswordFile       filePath `toml:"key_password_file"`
	SignerKeyPasswordFile filePath `toml:"signer_key_password_file"`
	Inventory             filePath `toml:"inventory"`
}

// filePath starts at the configuration's folder.
type filePath string

// list is one value or several.
type list []string

func (l *list) UnmarshalText(one []byte) error {
	*l = list{string(one)}
	return nil
}

// BeforeResolve has the file fill in what neither a flag nor a variable gives.
func (*program) BeforeResolve(k *kong.Context) error {
	var path string
	for _, flag := range k.Flags() {
		if flag.Name == "config" {
			path, _ = k.FlagValue(flag).(string)
		}
	}
	variables, err := readSettings(path)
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

// readSettings returns values by the name of their variable. The usual file may be missing.
func readSettings(path string) (map[string]string, error) {
	optional := path == ""
	if optional {
		folder, _ := os.UserConfigDir() // without a home, the path does not exist
		path = filepath.Join(cmp.Or(folder, os.DevNull), "apdugate", "ctl.toml")
		if _, err := os.Stat(path); err != nil && !errors.Is(err, fs.ErrPermission) {
			return nil, nil
		}
	}
	data, err := text.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var file settings
	if err := config.Decode(path, data, &file); err != nil {
		return nil, err
	}
	variables := map[string]string{}
	for field, value := range reflect.ValueOf(file).Fields() {
		if !value.IsZero() {
			variables["APDUGATE_"+strings.ToUpper(field.Tag.Get("toml"))] = asFlag(value, filepath.Dir(path))
		}
	}
	return variables, nil
}

func asFlag(setting reflect.Value, folder string) string {
	switch value := setting.Interface().(type) {
	case list:
		return strings.Join(value, ",")
	case filePath:
		if rest, atHome := strings.CutPrefix(string(value), "~/"); atHome {
			home, _ := os.UserHomeDir()
			return filepath.Join(home, rest)
		} else if !filepath.IsAbs(rest) {
			return filepath.Join(folder, rest)
		}
	}
	return fmt.Sprint(setting)
}
