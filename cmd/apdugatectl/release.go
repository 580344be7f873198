package main

import (
	"cmp"
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/x509"
	"debug/elf"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"apdugate/agent/config"
	"apdugate/cmd/apdugatectl/internal/password"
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
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	privateDER, privateErr := x509.MarshalPKCS8PrivateKey(private)
	publicDER, publicErr := x509.MarshalPKIXPublicKey(public)
	if err := errors.Join(privateErr, publicErr); err != nil {
		return err
	}
	err = cli.CreateFiles(
		cli.File{Path: c.Name + ".key", Mode: 0o600, Content: pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: privateDER})},
		cli.File{Path: c.Name + ".pub", Mode: 0o644, Content: pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: publicDER})})
	if err == nil {
		cli.Printf("wrote %s.key and %s.pub\n", c.Name, c.Name)
	}
	return err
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
	var keys []ed25519.PrivateKey
	reader := password.Reader("--key-password-file", c.KeyPasswordFile...)
	for _, path := range c.Key {
		signer, err := reader.ReadKeyFile(path)
		if err != nil {
			return cli.Usage(err)
		}
		key, ok := signer.(ed25519.PrivateKey)
		if !ok {
			return cli.Usagef(`%s is not an Ed25519 key, as "apdugatectl release key" makes`, path)
		}
		keys = append(keys, key)
	}
	manifest, err := describeFolder(c.Folder)
	if err != nil {
		return cli.Usage(err)
	}
	manifest.Signed = time.Now().UTC().Truncate(time.Second)
	manifest.Sequence = cmp.Or(c.Sequence, uint64(manifest.Signed.Unix()))
	release, err := firmware.Sign(manifest, keys...)
	if err != nil {
		return cli.Usage(err)
	}
	if err := cli.ReplaceFile(cli.File{Path: filepath.Join(c.Folder, firmware.ReleaseFile), Mode: 0o644, Content: release.Encode()}); err != nil {
		return err
	}
	printManifest(manifest)
	return nil
}

var (
	programName = regexp.MustCompile(`^apdugate_([^_]+)_(amd64|arm64|armhf)$`)
	machines    = map[firmware.Architecture]elf.Machine{firmware.AMD64: elf.EM_X86_64, firmware.ARM64: elf.EM_AARCH64, firmware.ARMHF: elf.EM_ARM}
)

func describeFolder(folder string) (firmware.Manifest, error) {
	manifest := firmware.Manifest{Product: firmware.Product}
	entries, err := os.ReadDir(folder)
	if err != nil {
		return manifest, err
	}
	for _, entry := range entries {
		parts := programName.FindStringSubmatch(entry.Name())
		if parts == nil {
			continue
		}
		if manifest.Version = cmp.Or(manifest.Version, parts[1]); manifest.Version != parts[1] {
			return manifest, fmt.Errorf("%s holds both %s and %s; a release is one version", folder, manifest.Version, parts[1])
		}
		program, err := describeProgram(filepath.Join(folder, entry.Name()), firmware.Architecture(parts[2]))
		if err != nil {
			return manifest, err
		}
		manifest.Programs = append(manifest.Programs, program)
	}
	if manifest.Programs == nil {
		return manifest, fmt.Errorf("%s holds no file named like apdugate_1.2.3_arm64", folder)
	}
	return manifest, nil
}

func describeProgram(path string, architecture firmware.Architecture) (program firmware.Program, err error) {
	file, err := os.Open(path)
	if err != nil {
		return program, err
	}
	defer file.Close()
	if header, err := elf.NewFile(file); err != nil || header.Machine != machines[architecture] {
		return program, fmt.Errorf("%s is not a whole Linux program for %s", path, architecture)
	}
	hash := sha256.New()
	size, err := io.Copy(hash, file)
	return firmware.Program{Architecture: architecture, Size: size, SHA256: hex.EncodeToString(hash.Sum(nil))}, err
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
	release, folder, err := cli.ReadRelease(c.Release)
	if err != nil {
		return err
	}
	keys, err := config.Update{Keys: c.Key}.ReadKeys()
	if err != nil {
		return cli.Usage(err)
	}
	manifest, err := release.Verify(keys)
	if err != nil {
		return err
	}
	for _, program := range manifest.Programs {
		file, err := os.Open(filepath.Join(folder, manifest.FileName(program)))
		if err != nil {
			return err
		}
		if err := errors.Join(program.Copy(io.Discard, file), file.Close()); err != nil {
			return fmt.Errorf("%s: %w", file.Name(), err)
		}
	}
	if c.JSON {
		return cli.PrintJSON(manifest)
	}
	printManifest(manifest)
	return nil
}
