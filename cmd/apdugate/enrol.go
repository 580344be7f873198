package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/text"
)

// The files that enrol puts beside the configuration.
const (
	keyName        = "device.key"
	requestName    = "device.csr"
	certName       = "device.pem"
	brokerCAName   = "broker-ca.pem"
	anchorsName    = "signer-ca.pem"
	releaseKeyName = "release.pub"

	proxyPasswordName = "proxy-password"
)

type enrolCommand struct {
	Device     string   `placeholder:"NAME" help:"This gateway's name."`
	Broker     []string `placeholder:"URL" help:"The broker, as in mqtts://host:8883. Repeat for failover."`
	CA         string   `placeholder:"FILE" help:"The CA of the broker's certificate. The default is the system's."`
	Anchor     []string `placeholder:"FILE" help:"The CA of the scenario signers. May be repeated."`
	Client     []string `placeholder:"NAME" help:"A client to admit. May be repeated."`
	Mandant    string   `default:"m1" placeholder:"ID" help:"The clients' mandant (default m1)."`
	Workplace  string   `default:"w1" placeholder:"ID" help:"The clients' workplace (default w1)."`
	ReleaseKey string   `placeholder:"FILE" help:"The public key that updates are signed with."`
	PN532      string   `name:"pn532" enum:",spi,i2c,uart" default:"" placeholder:"spi|i2c|uart" help:"Use a PN532 on this bus, and not the USB readers."`

	Network enrolNetwork `embed:""`

	Cert  string `placeholder:"FILE" help:"The second step: take the signed certificate. - is standard input."`
	Force bool   `help:"Replace files that differ. The key is never replaced."`
	JSON  bool   `help:"Print JSON."`

	console *cli.Console // nil without a terminal
}

func (*enrolCommand) Help() string {
	return `The first step makes the key, a certificate request and the configuration. On a terminal it asks for what the flags leave out. Have the request signed, and give the certificate in the second step. Run again, it keeps the proxy and ALPN settings and what narrows trust, and names the keys that it drops. To renew, have the same request signed again.

Example:

    sudo apdugate enrol --device gw-07 --client practice \
      --broker mqtts://broker.example --ca broker-ca.pem \
      --anchor signer-ca.pem
    sudo apdugate enrol --cert gw-07.pem`
}

type enrolReport struct {
	Device  string   `json:"device"`
	Written []string `json:"written"`
	Request string   `json:"request,omitempty"`
	Next    string   `json:"next"`
}

func (c *enrolCommand) Run(ctx context.Context, p *program) error {
	if cli.IsTerminal(os.Stdin) && !c.JSON && c.Cert != "-" {
		c.console = &cli.Console{}
	}
	step := c.begin
	if c.Cert != "" {
		step = c.takeCertificate
	}
	report, err := step(ctx, p)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return cli.Hint(err, "run it with sudo")
	case errors.Is(err, io.EOF):
		return errors.New("stopped; nothing was written")
	case err != nil:
		return err
	case c.JSON:
		return cli.PrintJSON(report)
	}
	var table cli.Table
	table.Row("wrote", cmp.Or(strings.Join(report.Written, ", "), "nothing, since all is in place"))
	fmt.Print(report.Request)
	table.Row("next", report.Next)
	table.Print()
	return nil
}

func (c *enrolCommand) begin(ctx context.Context, p *program) (report enrolReport, err error) {
	if err := c.complete(ctx); err != nil {
		return report, err
	}
	folder := filepath.Dir(p.Config)
	files, err := c.copies(folder)
	if err != nil {
		return report, cli.Usage(err)
	}
	networkFiles, err := c.Network.complete(p.Config)
	if err != nil {
		return report, cli.Usage(err)
	}
	old, _ := text.ReadFile(p.Config) // there may be none, and write reports one that cannot be read
	limits, err := readTrustLimits(p.Config, old)
	if err != nil {
		return report, cli.Usage(err)
	}
	configuration := c.configuration(limits)
	if _, err := config.Parse("the configuration", configuration); err != nil {
		return report, cli.Usage(err)
	}
	key, request, err := identityFiles(folder, c.Device)
	if err != nil {
		return report, err
	}
	if err := os.MkdirAll(folder, 0o755); err != nil { //nolint:gosec // the agent's user has to get in
		return report, err
	}
	report.Device, report.Request = c.Device, string(request.Content)
	report.Next = fmt.Sprintf("have this request signed, as with: apdugatectl pki device %s --csr %s. Then run: sudo apdugate enrol --cert FILE", c.Device, requestName)
	files = append(append(files, networkFiles...), key, request)
	if note, needed := pendingNote(filepath.Join(folder, certName)); needed {
		files = append(files, note)
	}
	warnOfDroppedKeys(p.Config, old, configuration)
	report.Written, err = c.write(ctx, append(files, cli.File{Path: p.Config, Mode: 0o644, Content: configuration}))
	return report, err
}

func (c *enrolCommand) takeCertificate(ctx context.Context, p *program) (report enrolReport, err error) {
	if c.Device+c.CA+c.ReleaseKey+c.PN532 != "" || len(c.Broker)+len(c.Anchor)+len(c.Client) > 0 || c.Network.isGiven() {
		return report, cli.Usagef("--cert is a step of its own, and goes without the flags of the first")
	}
	cfg, err := config.Load(p.Config)
	if err == nil && cfg.MQTT.Cert == "" {
		err = errors.New("the configuration names no mqtt.cert")
	}
	if err != nil {
		return report, cli.Usage(cli.Hint(err, "run apdugate enrol without --cert first"))
	}
	name, data, err := cli.ReadInput(c.Cert)
	if err != nil {
		return report, err
	}
	key, err := certs.ReadKeyFile(cfg.MQTT.Key)
	if err != nil {
		return report, err
	}
	list, err := decodeChain(c.Cert, data)
	if err != nil {
		return report, err
	}
	chain := certs.ChainOf(key, list)
	if err := checkDeviceCertificate(chain, cfg.Device); err != nil {
		return report, fmt.Errorf("%s: %w", name, err)
	}
	report.Device, report.Next = cfg.Device, "sudo systemctl restart apdugate && sudo apdugate doctor"
	report.Written, err = c.write(ctx, []cli.File{{Path: cfg.MQTT.Cert, Mode: 0o644, Content: encodeCertificates(chain)}})
	if err != nil {
		return report, err
	}
	return report, endWait(ctx, p.Config, cfg.MQTT.Cert)
}

// write leaves out what is there already, and replaces nothing without leave.
func (c *enrolCommand) write(ctx context.Context, files []cli.File) (written []string, err error) {
	var fresh, replacing []cli.File
	var conflicts []string
	written = []string{}
	for _, file := range files {
		old, err := text.ReadFile(file.Path)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			fresh = append(fresh, file)
		case err != nil:
			return nil, err
		case bytes.Equal(old, file.Content) && !isTooOpen(file):
			continue
		case bytes.Equal(old, file.Content):
			replacing = append(replacing, file)
		default:
			if replacing = append(replacing, file); !config.IsBlank(old) {
				conflicts = append(conflicts, file.Path)
			}
		}
		written = append(written, file.Path)
	}
	if err := c.askLeave(ctx, conflicts); err != nil {
		return nil, err
	}
	err = cli.CreateFiles(fresh...)
	for i := 0; err == nil && i < len(replacing); i++ {
		err = cli.ReplaceFile(replacing[i])
	}
	return written, err
}

func (c *enrolCommand) askLeave(ctx context.Context, paths []string) error {
	if len(paths) == 0 || c.Force {
		return nil
	}
	if c.console != nil {
		fmt.Fprintln(os.Stderr, cli.Wrap(text.Printable("This would replace "+strings.Join(paths, ", ")+"."), 0))
		if answer, err := c.console.Ask(ctx, "Go on? [y/N] "); err != nil || strings.HasPrefix(strings.ToLower(answer), "y") {
			return err
		}
	}
	return cli.Hint(fmt.Errorf("nothing was written, since that would replace %s", strings.Join(paths, ", ")), "--force allows it")
}
