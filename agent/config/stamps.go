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

// Stamps returns those of the configuration's own file, which may be "", and of the files that it names.
func (c *Config) Stamps(own string) []Stamp {
	var stamps []Stamp
	for _, path := range append([]*string{&own}, c.paths()...) {
		if stamp, ok := stampOf(*path); ok && !slices.Contains(stamps, stamp) {
			stamps = append(stamps, stamp)
		}
	}
	return stamps
}
