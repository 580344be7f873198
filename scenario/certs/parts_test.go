package certs_test

import (
	"strings"
	"testing"

	"apdugate/scenario/certs"
	"apdugate/scenario/devpki"
)

func TestABlockThatIsLeftOutIsNamed(t *testing.T) {
	kept, old := string(id.CertPEM()), string(must(devpki.SelfSigned(devpki.CA("old"))).CertPEM())
	oneLine := strings.ReplaceAll(old, "\n", " ")
	commented := "# " + strings.ReplaceAll(old, "\n", "\n# ") + "\n"
	for name, c := range map[string]struct {
		content string
		named   bool
	}{
		"a comment without its line end": {kept + "# old CA" + old, true},
		"the same, first":                {"; old CA" + old + kept, true},
		"the same, cut short":            {kept + "// old CA" + old[:200], true},
		"the same, behind an end":        {strings.TrimSpace(kept) + "# old CA" + old, true},
		"only the markers commented":     {kept + "#" + strings.Replace(old, "-----END", "#-----END", 1), true},
		"a word and a colon":             {"OLD: " + old + kept, true},
		"a word and a sign":              {"OLD=" + old + kept, true},
		"a word and a quote":             {`OLD "` + old + kept, true},
		"a word before two":              {"OLD: " + oneLine + oneLine + "\n" + kept, true},
		"a word behind an end":           {strings.TrimSpace(kept) + " OLD: " + old, true},
		"wholly commented":               {commented + kept + commented, false},
		"commented on one line":          {"# " + oneLine + oneLine + "\n" + kept, false},
		"a comment that names a marker":  {"# from -----BEGIN CERTIFICATE----- on\n" + kept, false},
	} {
		path, named := saved(t, []byte(c.content)), false
		list, err := certs.Reader{Warn: func(error) { named = true }}.ReadFiles(path)
		if err != nil || names(list) != "ca" || named != c.named {
			t.Errorf("%s: got %q, %v; named: %v", name, names(list), err, named)
		}
		if _, err := certs.ReadRaw(path); (err != nil) != c.named {
			t.Errorf("%s, as a complete list: %v", name, err)
		}
	}
}
