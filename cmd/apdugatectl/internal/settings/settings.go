// Package settings reads apdugatectl's configuration file. Each key stands for the variable APDUGATE_KEY, so a flag
// that has a variable needs only a field here.
package settings

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"

	"apdugate/agent/config"
	"apdugate/scenario/text"
)

type file struct {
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

	// These are pointers, so that an empty value does not pass for none, and turn sealing off.
	GatewayCA       *filePath `toml:"gateway_ca"`
	GatewayDistrust *filePath `toml:"gateway_distrust"`
}

// filePath starts at the configuration's folder.
type filePath string

// list is one value or several.
type list []string

func (l *list) UnmarshalText(one []byte) error {
	*l = list{string(one)}
	return nil
}

// Variables holds values as they would stand in the environment, by the variable's name.
type Variables map[string]string

// Read takes the usual file for an empty path. That one may be missing.
func Read(path string) (Variables, error) {
	if path == "" {
		path = usualPath()
		if isAbsent(path) {
			return nil, nil
		}
	}
	data, err := text.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var content file
	if err := config.Decode(path, data, &content); err != nil {
		return nil, err
	}
	variables := Variables{}
	for field, value := range reflect.ValueOf(content).Fields() {
		if value.IsZero() {
			continue
		}
		key := field.Tag.Get("toml")
		setting := reflect.Indirect(value)
		if setting.IsZero() {
			return nil, fmt.Errorf("%s: %s is empty; name a file, or leave the key out", path, key)
		}
		variables["APDUGATE_"+strings.ToUpper(key)] = asVariable(setting, filepath.Dir(path))
	}
	return variables, nil
}

func usualPath() string {
	folder, _ := os.UserConfigDir() // without a home, the path does not exist
	return filepath.Join(cmp.Or(folder, os.DevNull), "apdugate", "ctl.toml")
}

func isAbsent(path string) bool {
	_, err := os.Lstat(path) // a link that leads nowhere may have held gateway_ca
	return err != nil && !errors.Is(err, fs.ErrPermission)
}

func asVariable(setting reflect.Value, folder string) string {
	switch value := setting.Interface().(type) {
	case list:
		return strings.Join(value, ",")
	case filePath:
		return value.resolve(folder)
	}
	return fmt.Sprint(setting)
}

func (p filePath) resolve(folder string) string {
	path := string(p)
	if rest, atHome := strings.CutPrefix(path, "~/"); atHome {
		home, _ := os.UserHomeDir()
		return filepath.Join(home, rest)
	}
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(folder, path)
}
