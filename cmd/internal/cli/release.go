package cli

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"apdugate/agent/api"
	"apdugate/firmware"
	"apdugate/scenario/text"
)

// ReadRelease takes a release's file or its folder, and also returns the folder.
func ReadRelease(path string) (release firmware.Release, folder string, err error) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		path = filepath.Join(path, firmware.ReleaseFile)
	}
	data, err := text.ReadFile(path)
	if err != nil {
		return release, "", Usage(err)
	}
	if release, err = firmware.ParseRelease([]byte(text.Decode(data))); err != nil {
		return release, "", fmt.Errorf("%s: %w", path, err)
	}
	return release, filepath.Dir(path), nil
}

// DescribeUpdate puts an update's state into words.
func DescribeUpdate(s api.UpdateState) string {
	words := strings.TrimSpace(s.Version + " " + string(s.Phase))
	switch {
	case s.Phase == api.UpdateIdle:
		return "none"
	case s.Phase == api.UpdateDownloading:
		return fmt.Sprintf("%s, %d%%", words, s.Progress)
	case s.Reason != "":
		return words + ": " + s.Reason
	}
	return words
}
