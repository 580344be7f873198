package report

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/firmware"
)

var noon = time.Date(2030, 1, 2, 13, 0, 0, 0, time.FixedZone("", 3600))

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// sourcesThatSay has every source but the configuration put words into its part.
func sourcesThatSay(t *testing.T, words string) Sources {
	t.Chdir(t.TempDir())
	for name, content := range map[string]string{"password.txt": "SECRET-PASSWORD\n", "config.toml": `# SECRET-COMMENT
		device = "gw-01"
		proxy = "http://me@localhost:1"
		proxy_password_file = "SECRET-TYPED"
		mqtt = {brokers = ["mqtt://localhost:1"], username = "u", password_file = "password.txt", client_id = "SECRET-ID"}
		trust.anchors = ["ca.pem"]
		access = [{client = "c", mandant = "m", workplaces = ["w"]}]`,
	} {
		if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return Sources{
		ConfigFile:  "config.toml",
		Config:      must(config.Load("config.toml")),
		Findings:    func(context.Context) ([]byte, error) { return []byte(words), nil },
		Run:         func(context.Context, string, ...string) ([]byte, error) { return []byte(words), nil },
		Status:      func(context.Context) (*control.Status, error) { return &control.Status{Warnings: []string{words}}, nil },
		UpdateState: func() (firmware.State, error) { return firmware.State{}, errors.New(words) },
	}
}

func unpack(archive Archive) map[string]string {
	contents := map[string]string{}
	files := tar.NewReader(must(gzip.NewReader(bytes.NewReader(archive.TarGz))))
	for {
		header, err := files.Next()
		if errors.Is(err, io.EOF) {
			return contents
		}
		contents[must(header, err).Name] = string(must(io.ReadAll(files)))
	}
}

func TestAPartThatFailsIsNotedAndTheRestGoesOn(t *testing.T) {
	sources := sourcesThatSay(t, "words")
	sources.Findings = func(context.Context) ([]byte, error) { return []byte("half\n"), errors.New("broke off") }
	archive := must(Collect(t.Context(), sources, noon))
	want := []string{"doctor.txt.error", "status.json", "update.json.error", "config.toml", "machine.txt", "units.txt", "journal.txt"}
	contents := unpack(archive)
	if !slices.Equal(archive.Files, want) || len(contents) != len(want) || contents["apdugate-gw-01-20300102-120000/doctor.txt.error"] != "half\nbroke off\n" {
		t.Errorf("got %q and %q", archive.Files, contents)
	}
}

func TestNoPartHoldsASecret(t *testing.T) {
	sources := sourcesThatSay(t, "kept SECRET-PASSWORD SECRET-ID https://me:SECRET@host/?SECRET")
	kept := 0
	for name, content := range unpack(must(Collect(t.Context(), sources, noon))) {
		if strings.Contains(content, "SECRET") {
			t.Errorf("%s holds:\n%s", name, content)
		}
		kept += strings.Count(content, "kept REMOVED")
	}
	if kept != 5 {
		t.Errorf("%d parts have the words", kept)
	}
}

func TestPCSCDsLogIsNotAskedFor(t *testing.T) {
	sources := Sources{Run: func(_ context.Context, _ string, args ...string) ([]byte, error) {
		return []byte(strings.Join(args, " ")), nil
	}}
	if args := string(must(sources.journal(t.Context()))); strings.Contains(args, "pcscd") || !strings.Contains(args, "--unit=apdugate.service") {
		t.Errorf("got %s", args)
	}
}

func TestRedact(t *testing.T) {
	for content, want := range map[string]string{
		`"http://a:b@c@host/path?x=1", next`:                                  `"http://REMOVED@host/path?REMOVED", next`,
		"a -----BEGIN EC PRIVATE KEY-----\nx\n-----END EC PRIVATE KEY----- b": "a REMOVED b",
		"a -----BEGIN PRIVATE KEY-----\ncut off":                              "a REMOVED",
		"me@example.org? http://host/a@b":                                     "me@example.org? http://host/a@b",
	} {
		if got := string(redact([]byte(content), nil)); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestAShortSecretOrTheDevicesNameIsNotBlottedOut(t *testing.T) {
	for clientID, want := range map[string]int{"short": 0, "gateway-1": 0, "longer": 1} {
		if got := secretsOf(&config.Config{Device: "gateway-1", MQTT: config.MQTT{ClientID: clientID}}); len(got) != want {
			t.Errorf("%s: got %q", clientID, got)
		}
	}
}

func TestAnInterruptGivesNoReport(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Collect(ctx, sourcesThatSay(t, ""), noon); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestSaveIsPrivateAndOverwritesNothing(t *testing.T) {
	path := filepath.Join(t.TempDir(), "report")
	first := Archive{TarGz: []byte("first")}.Save(path)
	second := Archive{TarGz: []byte("second")}.Save(path)
	if first != nil || second == nil || string(must(os.ReadFile(path))) != "first" || must(os.Stat(path)).Mode() != 0o600 {
		t.Errorf("got %v, and then %v", first, second)
	}
}
