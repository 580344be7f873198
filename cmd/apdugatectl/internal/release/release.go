// Package release is the publisher's side of updates: it makes release keys, and signs and checks a folder of
// programs. The format, and the gateway's side, are package firmware's.
package release

import (
	"cmp"
	"crypto/ed25519"
	"crypto/sha256"
	"debug/elf"
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"apdugate/cmd/internal/cli"
	"apdugate/firmware"
)

var programName = regexp.MustCompile(`^apdugate_([^_]+)_(amd64|arm64|armhf)$`)

var machines = map[firmware.Architecture]elf.Machine{
	firmware.AMD64: elf.EM_X86_64,
	firmware.ARM64: elf.EM_AARCH64,
	firmware.ARMHF: elf.EM_ARM,
}

// Sign writes the release's file into a folder of programs. A sequence of 0 stands for the Unix time.
func Sign(folder string, sequence uint64, now time.Time, keys []ed25519.PrivateKey) (firmware.Manifest, error) {
	manifest, err := describeFolder(folder)
	if err != nil {
		return manifest, cli.Usage(err)
	}
	manifest.Signed = now.UTC().Truncate(time.Second)
	manifest.Sequence = cmp.Or(sequence, uint64(now.Unix()))
	signed, err := firmware.Sign(manifest, keys...)
	if err != nil {
		return manifest, cli.Usage(err)
	}
	path := filepath.Join(folder, firmware.ReleaseFile)
	return manifest, cli.ReplaceFile(cli.File{Path: path, Mode: 0o644, Content: signed.Encode()})
}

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
		version := parts[1]
		if manifest.Version != "" && manifest.Version != version {
			return manifest, fmt.Errorf("%s holds both %s and %s; a release is one version",
				folder, manifest.Version, version)
		}
		program, err := describeProgram(filepath.Join(folder, entry.Name()), firmware.Architecture(parts[2]))
		if err != nil {
			return manifest, err
		}
		manifest.Version = version
		manifest.Programs = append(manifest.Programs, program)
	}
	if manifest.Programs == nil {
		return manifest, fmt.Errorf("%s holds no file named like apdugate_1.2.3_arm64", folder)
	}
	return manifest, nil
}

func describeProgram(path string, architecture firmware.Architecture) (firmware.Program, error) {
	file, err := os.Open(path)
	if err != nil {
		return firmware.Program{}, err
	}
	defer file.Close()
	header, err := elf.NewFile(file)
	if err != nil || header.Machine != machines[architecture] {
		return firmware.Program{}, fmt.Errorf("%s is not a whole Linux program for %s", path, architecture)
	}
	hash := sha256.New()
	size, err := io.Copy(hash, file)
	if err != nil {
		return firmware.Program{}, err
	}
	return firmware.Program{Architecture: architecture, Size: size, SHA256: hex.EncodeToString(hash.Sum(nil))}, nil
}

// Verify checks the signature as a gateway would, and every program in the folder.
func Verify(signed firmware.Release, folder string, keys []ed25519.PublicKey) (firmware.Manifest, error) {
	manifest, err := signed.Verify(keys)
	if err != nil {
		return firmware.Manifest{}, err
	}
	for _, program := range manifest.Programs {
		if err := verifyProgram(filepath.Join(folder, manifest.FileName(program)), program); err != nil {
			return firmware.Manifest{}, err
		}
	}
	return manifest, nil
}

func verifyProgram(path string, program firmware.Program) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := program.Copy(io.Discard, file); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}
