package egress_test

import (
	"fmt"
	"maps"
	"net/url"
	"strings"
	"testing"

	"apdugate/agent/internal/egress"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func variables(entries string) egress.Variables { return egress.VariablesIn(strings.Fields(entries)) }

func TestWays(t *testing.T) {
	const direct = "directly"
	for _, c := range []struct{ proxy, exempt, variables, target, want string }{
		{"", "", "", "mqtts://b.test:8883", direct},
		{"http://p:1", "", "", "mqtts://b.test:8883", "p:1"},
		{" HTTP://p:1/ ", "", "", "mqtt://b.test:1883", "p:1"},
		{"p:1", "", "HTTP_PROXY=v:2 NO_PROXY=*", "http://b.test", "p:1"},
		{"http://[fd00::1]", "", "", "wss://b.test:443", "[fd00::1]:80"},
		{"None", "", "HTTPS_PROXY=v:2", "https://b.test", direct},

		{"p:1", ".test", "", "mqtts://B.Test:8883", direct},
		{"p:1", "b.test:80", "", "http://b.test/", direct},
		{"p:1", "b.test:80", "", "https://b.test/", "p:1"},
		{"p:1", "10.0.0.0/8", "", "mqtt://10.1.2.3:1883", direct},
		{"", "b.test", "HTTPS_PROXY=v:2", "wss://b.test:443", direct},
		{"", "", "HTTPS_PROXY=v:2 no_proxy=a,b.test", "mqtts://b.test:8883", direct},

		{"p:1", "", "", "mqtt://LOCALHOST:1883", direct},
		{"p:1", "", "", "ws://[::1]:80", direct},
		{"127.0.0.1:1", "", "", "mqtt://localhost:1883", "127.0.0.1:1"},
		{"localhost:1", "localhost", "", "mqtt://127.0.0.1:1883", direct},
		{"", "", "ALL_PROXY=127.0.0.1:2", "mqtts://localhost:8883", direct},

		{"", "", "HTTPS_PROXY=v:2", "mqtts://b.test:8883", "v:2 (from HTTPS_PROXY) " + direct},
		{"", "", "HTTPS_PROXY=v:2", "mqtt://b.test:1883", direct + " v:2 (from HTTPS_PROXY)"},
		{"", "", "HTTPS_PROXY=v:2 https_proxy=w:3", "wss://b.test:443", "w:3 (from HTTPS_PROXY)"},
		{"", "", "HTTPS_PROXY=v:2", "http://b.test", direct},
		{"", "", "http_proxy=v:2 ALL_PROXY=w:3", "ws://b.test:80", "v:2 (from HTTP_PROXY)"},
		{"", "", "all_proxy=socks5://w", "https://b.test", "w:1080 (from ALL_PROXY) " + direct},
		{"", "", "HTTPS_PROXY=ftp://v", "https://b.test", direct},
	} {
		settings := egress.Settings{Proxy: c.proxy, Exempt: strings.Fields(c.exempt)}
		route := must(egress.New(settings, variables(c.variables)))
		got := strings.ReplaceAll(fmt.Sprint(route.Ways(must(url.Parse(c.target)))), "through the proxy ", "")
		if got != "["+c.want+"]" {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestBadSettingsAreRefusedUnquoted(t *testing.T) {
	for address, want := range map[string]string{ //nolint:gosec // made-up passwords
		"http://me:SECRET@p:1":      "takes no password",
		"me:SECRET@p:1":             "takes no password",
		"http://me:1/SECRET#@x@p:1": "takes no password",
		"http://me%3ASECRET@p:1":    "takes no password",
		"http://me:SECRET":          "not a proxy's URL",
		"SECRET://p":                "not a proxy's URL",
		"http://":                   "not a proxy's URL",
		"http://p:65536":            "port",
		"http://DOMAIN\nSECRET@p":   "single quotes",
		"socks5://p":                "HTTP proxy",
		"http://p/SECRET.pac":       "PAC file",
		"http://p:1":                "needs a user name",
		"":                          "needs a user name",
	} {
		_, err := egress.New(egress.Settings{Proxy: address, Password: "SECRET"}, nil)
		if got := fmt.Sprint(err); !strings.Contains(got, want) || strings.Contains(strings.ToUpper(got), "SECRET") {
			t.Errorf("%q: got %v", address, err)
		}
	}
}

func TestExemptionsAreChecked(t *testing.T) {
	if err := egress.CheckExempt([]string{"*", "*.a", ".a", "a:80", "10.0.0.0/8", "fd00::1"}); err != nil {
		t.Error(err)
	}
	for _, entry := range []string{"", "http://a", "10.*", "a;b", "<local>", "10.0.0.0/33"} {
		if egress.CheckExempt([]string{entry}) == nil {
			t.Errorf("%q is taken", entry)
		}
	}
}

func TestPublicVariablesHoldNoLogin(t *testing.T) {
	all := variables("https_proxy=http://me:1/SE#CR@ET@p:1 HTTP_PROXY=me:SECRET ALL_PROXY=p NO_PROXY=a OTHER=SECRET")
	want := egress.Variables{
		"HTTPS_PROXY": "http://REMOVED@p:1", "HTTP_PROXY": "unreadable://", "ALL_PROXY": "http://p:80", "NO_PROXY": "a",
	}
	public := all.Public()
	if !maps.Equal(public, want) || !maps.Equal(public.Public(), want) {
		t.Errorf("got %v, and from that %v", public, public.Public())
	}
	if !public.HaveLogin() || fmt.Sprint(public.Unreadable()) != "[HTTP_PROXY]" {
		t.Errorf("%v has lost what was wrong with it", public)
	}
}
