package cli

import (
	"fmt"
	"os"
	"path/filepath"

	"apdugate/firmware"
	"apdugate/scenario/text"
)

// ReadRelease takes a release's file or its folder, and also returns the folder.
func ReadRelease(path string) (release firmware.Release, folder string, err error) {
	info, err := os.Stat(path)
	if err == nil && info.IsDir() {
		path = filepath.Join(path, firmware.ReleaseFile)
	}
	data, err := text.ReadFile(path)
	if err != nil {
		return release, "", Usage(err)
	}
	release, err = firmware.ParseRelease([]byte(text.Decode(data)))
	if err != nil {
		return release, "", fmt.Errorf("%s: %w", path, err)
	}
	return release, filepath.Dir(path), nil
}
