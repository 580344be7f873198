package main

import (
	"archive/tar"
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"time"

	"github.com/pelletier/go-toml/v2"

	"apdugate/agent/config"
	"apdugate/agent/doctor"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/text"
)

const (
	journalLines = "5000"
	// maxPart bounds what one program adds to the archive.
	maxPart = 8 << 20
)

type reportCommand struct {
	Out  string `short:"o" placeholder:"FILE" help:"Where to write the .tar.gz. The default is a new name in this folder."`
	JSON bool   `help:"Print JSON."`
}

func (*reportCommand) Help() string {
	return `It holds doctor's findings, the status, the settings, facts about the machine and the gateway's own log. No file is copied, and pcscd's log is left out, since it can hold card data.

Example:

    sudo apdugate report`
}

// part is one file of the archive.
type part struct {
	name string
	// make may return both, if it got part of the way.
	make func() ([]byte, error)
}

func (c *reportCommand) Run(ctx context.Context, p *program) error {
	cfg, now := p.configOrDefaults(), time.Now()
	name := fmt.Sprintf("apdugate-%s-%s", cmp.Or(cfg.Device, "report"), now.UTC().Format("20060102-150405"))
	archive, names, err := pack(name, now, newScrubber(cfg), []part{
		{"doctor.txt", func() ([]byte, error) { return doctorText(ctx, p) }},
		{"status.json", func() ([]byte, error) { return asJSON(p.askStatus(ctx)) }},
		{"update.json", func() ([]byte, error) { return asJSON(loadUpdateState()) }},
		{"config.toml", func() ([]byte, error) { return settingsOf(p.Config) }},
		{"machine.txt", func() ([]byte, error) { return describeMachine(), nil }},
		{"units.txt", func() ([]byte, error) {
			return outputOf(ctx, "systemctl", "show", "--property=Id,ActiveState,SubState,Result,NRestarts,MemoryCurrent,ActiveEnterTimestamp,DropInPaths", gatewayUnit, updaterUnit, "pcscd.service")
		}},
		{"journal.txt", func() ([]byte, error) {
			return outputOf(ctx, "journalctl", "--no-pager", "--output=short-iso-precise", "--lines="+journalLines, "--unit="+gatewayUnit, "--unit="+updaterUnit)
		}},
	})
	path := cmp.Or(c.Out, name+".tar.gz")
	if err = cmp.Or(err, ctx.Err()); err == nil {
		err = cli.CreateFiles(cli.File{Path: path, Mode: 0o600, Content: archive})
	}
	if err != nil {
		return err
	}
	if owner, err := strconv.Atoi(os.Getenv("SUDO_UID")); err == nil {
		_ = os.Lchown(path, owner, -1) // so that scp can fetch it; root still can otherwise
	}
	if c.JSON {
		return cli.PrintJSON(struct {
			Path  string   `json:"path"`
			Files []string `json:"files"`
		}{path, names})
	}
	cli.Printf("wrote %s\n", path)
	return nil
}

// pack notes a part that cannot be had and goes on, since a report is for a gateway that is broken.
func pack(folder string, now time.Time, scrub func([]byte) []byte, parts []part) (archive []byte, names []string, err error) {
	var packed bytes.Buffer
	zipped := gzip.NewWriter(&packed)
	files := tar.NewWriter(zipped)
	for _, part := range parts {
		content, partErr := part.make()
		if partErr != nil {
			part.name, content = part.name+".error", fmt.Appendln(content, partErr)
		}
		content, names = scrub(content), append(names, part.name)
		err = cmp.Or(err, files.WriteHeader(&tar.Header{Name: folder + "/" + part.name, Mode: 0o600, Size: int64(len(content)), ModTime: now}))
		_, writeErr := files.Write(content)
		err = cmp.Or(err, writeErr)
	}
	err = cmp.Or(err, files.Close(), zipped.Close())
	return packed.Bytes(), names, err
}

var (
	urlLogin   = regexp.MustCompile(`(://)[^\s/]*@`)
	urlQuery   = regexp.MustCompile(`(://[^\s?]*\?)\S*[^\s"',]`)
	privateKey = regexp.MustCompile(`(?s)-----BEGIN [A-Z ]*PRIVATE KEY.*?(-----END [A-Z ]*PRIVATE KEY-----|$)`)
)

// newScrubber takes out the secrets that can stand in a setting, and so in an error about it.
func newScrubber(cfg *config.Config) func([]byte) []byte {
	const leastLength = 6 // a shorter one would blot out other text, and so give itself away
	password, _ := cfg.MQTT.ReadPassword()
	proxyPassword, _ := cfg.ReadProxyPassword()
	return func(content []byte) []byte {
		for _, secret := range []string{password, proxyPassword, cfg.MQTT.ClientID} {
			if len(secret) >= leastLength && secret != cfg.Device {
				content = bytes.ReplaceAll(content, []byte(secret), []byte("REMOVED"))
			}
		}
		content = privateKey.ReplaceAll(content, []byte("REMOVED"))
		return urlQuery.ReplaceAll(urlLogin.ReplaceAll(content, []byte("${1}REMOVED@")), []byte("${1}REMOVED"))
	}
}

func doctorText(ctx context.Context, p *program) (lines []byte, err error) {
	err = new(doctorCommand).examine(ctx, p, func(finding doctor.Finding) { lines = append(lines, findingTable(finding).String()...) })
	return lines, err
}

func asJSON[T any](value T, err error) ([]byte, error) {
	if err != nil {
		return nil, err
	}
	return json.MarshalIndent(value, "", "  ")
}

// settingsOf writes the configuration anew, since people keep passwords in comments.
func settingsOf(path string) ([]byte, error) {
	cfg, err := config.Load(path)
	if err != nil {
		return nil, err
	}
	if cfg.MQTT.ClientID != "" {
		cfg.MQTT.ClientID = "REMOVED"
	}
	for _, path := range []*string{&cfg.MQTT.PasswordFile, &cfg.MQTT.Key, &cfg.ProxyPasswordFile} {
		if _, err := os.Stat(*path); err != nil && *path != "" { // it may be the secret itself
			*path = "NOT FOUND"
		}
	}
	return toml.Marshal(cfg)
}

func describeMachine() []byte {
	facts := fmt.Appendf(nil, "apdugate %s, %s, %s/%s\n", cli.Version(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	usbDevices, _ := filepath.Glob("/sys/bus/usb/devices/*/product")
	for _, path := range append([]string{"/proc/device-tree/model", "/proc/version", "/proc/uptime", "/proc/loadavg", "/etc/os-release"}, usbDevices...) {
		if content, err := text.ReadFile(path); err == nil {
			facts = fmt.Appendf(facts, "\n%s:\n%s\n", path, bytes.Trim(content, "\x00\n"))
		}
	}
	return facts
}

func outputOf(ctx context.Context, program string, args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	output, err := exec.CommandContext(ctx, program, args...).CombinedOutput() //nolint:gosec // the arguments are our constants
	return output[max(len(output)-maxPart, 0):], err
}
