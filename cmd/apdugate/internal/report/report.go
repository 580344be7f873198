// Package report makes the archive that a technician sends to support.
//
// A report is for a gateway that is broken, so a part that cannot be had is noted and the rest
// goes on. No file is copied: each part is written anew, and then cleared of the secrets that
// can stand in a setting. The log of pcscd is left out, since it can hold card data.
package report

import (
	"archive/tar"
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"fmt"
	"os"
	"strconv"
	"time"

	"apdugate/agent/config"
	"apdugate/agent/control"
	"apdugate/cmd/internal/cli"
	"apdugate/firmware"
)

// Sources is where a report gets its facts.
type Sources struct {
	ConfigFile string
	// Config is what the file holds, or the defaults if it is broken.
	Config *config.Config
	// Findings and Run may return both output and an error, if they got part of the way.
	Findings    func(context.Context) ([]byte, error)
	Run         func(ctx context.Context, program string, args ...string) ([]byte, error)
	Status      func(context.Context) (*control.Status, error)
	UpdateState func() (firmware.State, error)
}

// Archive is a report in memory.
type Archive struct {
	// Name is that of its one folder, and holds the device and the time.
	Name  string
	Files []string
	TarGz []byte
}

// Collect fails only if ctx ends, or the archive cannot be packed.
func Collect(ctx context.Context, from Sources, now time.Time) (Archive, error) {
	device := cmp.Or(from.Config.Device, "report")
	archive := Archive{Name: fmt.Sprintf("apdugate-%s-%s", device, now.UTC().Format("20060102-150405"))}
	secrets := secretsOf(from.Config)
	var packed bytes.Buffer
	zipped := gzip.NewWriter(&packed)
	files := tar.NewWriter(zipped)
	for _, part := range from.parts() {
		name, content := part.collect(ctx)
		if err := addFile(files, archive.Name+"/"+name, redact(content, secrets), now); err != nil {
			return Archive{}, err
		}
		archive.Files = append(archive.Files, name)
	}
	if err := files.Close(); err != nil {
		return Archive{}, err
	}
	if err := zipped.Close(); err != nil {
		return Archive{}, err
	}
	archive.TarGz = packed.Bytes()
	return archive, ctx.Err()
}

func addFile(files *tar.Writer, name string, content []byte, now time.Time) error {
	header := &tar.Header{Name: name, Mode: 0o600, Size: int64(len(content)), ModTime: now}
	if err := files.WriteHeader(header); err != nil {
		return err
	}
	_, err := files.Write(content)
	return err
}

// Save overwrites nothing. Only the user who ran sudo can read the file.
func (a Archive) Save(path string) error {
	if err := cli.CreateFiles(cli.File{Path: path, Mode: 0o600, Content: a.TarGz}); err != nil {
		return err
	}
	if owner, err := strconv.Atoi(os.Getenv("SUDO_UID")); err == nil {
		_ = os.Lchown(path, owner, -1) // so that scp can fetch it; root still can otherwise
	}
	return nil
}
