package update

import (
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"apdugate/agent/config"
	"apdugate/firmware"
)

func TestTheTagIsThatOfTheConfiguration(t *testing.T) {
	if tag := reflect.TypeFor[config.Sealing]().Field(0).Tag; string(tag) != sealingTag {
		t.Errorf("got %s", tag)
	}
}

func TestAVersionWithoutSealingIsFoundOnTheWayBack(t *testing.T) {
	const older = `toml:"client_id"`
	newer := strings.Repeat("x", searchWindow-5) + sealingTag // across two windows
	for _, c := range []struct {
		packaged, previous string
		updated            bool
		want               string
	}{
		{older, "", false, ""},
		{older, "", true, "1.0.0"},
		{newer, "", true, ""},
		{newer, older, true, "2.0.0"},
		{older, newer, true, "1.0.0"},
		{newer, newer, true, ""},
	} {
		home := firmware.Home{Lasting: firmware.Folder(t.TempDir())}
		check(home.Store().Adopt(firmware.Package{Version: "1.0.0"}))
		state := must(home.Store().Load())
		if c.updated {
			state.Current = firmware.Installed{Slot: "apdugate-b", Version: "3.0.0"}
		}
		if c.previous != "" {
			state.Previous = firmware.Installed{Slot: "apdugate-a", Version: "2.0.0"}
			check(os.WriteFile(home.Path("apdugate-a"), []byte(c.previous), 0o600))
		}
		check(os.WriteFile(home.Path("state.json"), must(json.Marshal(state)), 0o600))
		packaged := filepath.Join(t.TempDir(), "apdugate")
		check(os.WriteFile(packaged, []byte(c.packaged), 0o600))
		if got := RollbackWithoutSealing(home, packaged); got != c.want {
			t.Errorf("%.20q, %.20q: got %q, want %q", c.packaged, c.previous, got, c.want)
		}
	}
}
