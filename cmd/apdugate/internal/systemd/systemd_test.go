package systemd

import (
	"os"
	"strings"
	"testing"
)

func TestThePackageHasTheseNames(t *testing.T) {
	for file, want := range map[string]string{GatewayUnit: "\nUser=" + ServiceUser + "\n", UpdaterUnit: "update work"} {
		content, err := os.ReadFile("../../../../systemd/" + file)
		if !strings.Contains(string(content), want) {
			t.Errorf("%s lacks %q: %v", file, want, err)
		}
	}
}

func TestPropertyMatchesWholeNames(t *testing.T) {
	for name, want := range map[string]string{"ReloadResult": "timeout", "Result": "a=b", "Id": ""} {
		if got := Property("ReloadResult=timeout\nResult=a=b", name); got != want {
			t.Errorf("%s: got %q", name, got)
		}
	}
}
