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

// Equal reports whether both are of the same version of one file.
func (s Stamp) Equal(other Stamp) bool {
	return s.Path == other.Path && s.Size == other.Size && s.Modified.Equal(other.Modified)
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
