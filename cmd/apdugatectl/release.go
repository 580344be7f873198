package main

import (
	"fmt"
	"time"

	"apdugate/agent/config"
	"apdugate/cmd/apdugatectl/internal/password"
	"apdugate/cmd/apdugatectl/internal/release"
	"apdugate/cmd/internal/cli"
	"apdugate/firmware"
)

type releaseCommand struct {
	Key    releaseKey    `cmd:"" help:"Make a release key."`
	Sign   releaseSign   `cmd:"" help:"Sign the programs in a folder as one release."`
	Verify releaseVerify `cmd:"" help:"Check a release as a gateway would."`
}

func (*releaseCommand) Help() string {
	return `Whoever has a release key can run any program as root on the gateways that trust it. Keep it offline.

Example:

    apdugatectl release key release
    build/release
    apdugatectl release sign dist --key release.key`
}

type releaseKey struct {
	Name string `arg:"" help:"It writes NAME.key, and NAME.pub for the gateways' update.keys."`
}

func (c *releaseKey) Run() error {
	if err := release.CreateKey(c.Name); err != nil {
		return err
	}
	cli.Printf("wrote %s.key and %s.pub\n", c.Name, c.Name)
	return nil
}

type releaseSign struct {
	Folder   string   `arg:"" help:"It holds apdugate_VERSION_ARCHITECTURE, as build/release makes them."`
	Key      []string `required:"" sep:"none" placeholder:"FILE" help:"A release key. Repeat it while gateways move from one to the next."`
	Sequence uint64   `placeholder:"N" help:"It has to be above every earlier release's. The default is the Unix time."`

	KeyPasswordFile []string `env:"APDUGATE_RELEASE_KEY_PASSWORD_FILE" sep:"none" placeholder:"FILE" help:"A file that holds a key's password. May be repeated. The default is to ask."`
}

func (*releaseSign) Help() string {
	return "It writes release.json into the folder. To take a fleet back to an old version, sign that version again."
}

func (c *releaseSign) Run() error {
	keys, err := release.ReadKeys(password.Reader("--key-password-file", c.KeyPasswordFile...), c.Key...)
	if err != nil {
		return err
	}
	manifest, err := release.Sign(c.Folder, c.Sequence, time.Now(), keys)
	if err != nil {
		return err
	}
	printManifest(manifest)
	return nil
}

func printManifest(m firmware.Manifest) {
	var table cli.Table
	table.Row("version", m.Version)
	table.Row("sequence", fmt.Sprint(m.Sequence))
	for _, p := range m.Programs {
		table.Row(string(p.Architecture), fmt.Sprintf("%s, %d bytes", m.FileName(p), p.Size))
	}
	table.Print()
}

type releaseVerify struct {
	Release string   `arg:"" help:"A release.json, or its folder."`
	Key     []string `required:"" sep:"none" placeholder:"FILE" help:"A public release key."`
	JSON    bool     `help:"Print JSON."`
}

func (c *releaseVerify) Run() error {
	signed, folder, err := cli.ReadRelease(c.Release)
	if err != nil {
		return err
	}
	keys, err := config.Update{Keys: c.Key}.ReadKeys()
	if err != nil {
		return cli.Usage(err)
	}
	manifest, err := release.Verify(signed, folder, keys)
	if err != nil {
		return err
	}
	if c.JSON {
		return cli.PrintJSON(manifest)
	}
	printManifest(manifest)
	return nil
}
