package config_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestMistakesInTheWayOutAreNamed(t *testing.T) {
	withALPN := func(list string) string { return strings.Replace(minimal, "[trust]", "alpn = "+list+"\n[trust]", 1) }
	for source, want := range map[string]string{
		"proxy = 'http://me:SECRET@p:1'\n" + minimal:                       "proxy: the proxy's URL takes no password",
		"proxy = 'http://p:1'\nproxy_password_file = 'SECRET'\n" + minimal: "proxy_password_file needs a user name",
		"no_proxy = ['a', '10.*']\n" + minimal:                             "no_proxy: entry 2",
		minimal + "proxy = 'http://me:SECRET@p:1'":                         `the nearest known key is "proxy"`,
		withALPN(`[""]`):         "mqtt.alpn: ",
		withALPN(`["mqtt, h2"]`): "not one protocol's name",
	} {
		_, err := load(t, t.TempDir(), source)
		if got := fmt.Sprint(err); !strings.Contains(got, want) || strings.Contains(got, "SECRET") {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestProxyPasswordIsReadBesideTheConfiguration(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "pw"), []byte("\uFEFF a:b@c \r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for proxy, want := range map[string]string{`DOMAIN\me@p:1`: " a:b@c ", "none": ""} {
		c, err := load(t, dir, "proxy = '"+proxy+"'\nproxy_password_file = 'pw'\n"+minimal)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := c.ReadProxyPassword(); got != want || err != nil {
			t.Errorf("%s: got %q, %v", proxy, got, err)
		}
	}
}
