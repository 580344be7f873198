package config

import (
	"os"
	"path/filepath"
	"slices"
	"time"
)

// Stamp tells one version of a file from another. It is only compared, so the clock may jump.
type Stamp struct {
	Path     string    `json:"path"`
	Size     int64     `json:"size"`
	Modified time.Time `json:"modified"`
}

func stampOf(path string) (Stamp, bool) {
	path, err := filepath.Abs(path)
	if err != nil {
		return Stamp{}, false
	}
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return Stamp{}, false
	}
	return Stamp{Path: path, Size: info.Size(), Modified: info.ModTime()}, true
}

// IsOutdated reports whether the file has changed. One that cannot be looked at has not.
func (s Stamp) IsOutdated() bool {
	now, ok := stampOf(s.Path)
	return ok && (now.Size != s.Size || !now.Modified.Equal(s.Modified))
}

// Stamps returns that of the configuration file as [Load] found it, and those of the files that it names as they are now.
func (c *Config) Stamps() []Stamp {
	var stamps []Stamp
	if c.source != (Stamp{}) {
		stamps = append(stamps, c.source)
	}
	for _, path := range c.paths() {
		if stamp, ok := stampOf(*path); ok && !slices.Contains(stamps, stamp) {
			stamps = append(stamps, stamp)
		}
	}
	return stamps
}
