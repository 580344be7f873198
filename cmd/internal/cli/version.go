package cli

import (
	"runtime"
	"runtime/debug"
	"strconv"
	"time"
)

// version and date, in Unix time, are set by the linker in a release.
var version, date string

// Date returns when a release's source was committed. It is zero for other builds.
func Date() time.Time {
	if seconds, err := strconv.ParseInt(date, 10, 64); err == nil {
		return time.Unix(seconds, 0).UTC()
	}
	return time.Time{}
}

// Version returns the release, or what Go noted about the checkout.
func Version() string {
	if version != "" {
		return version
	}
	info, ok := debug.ReadBuildInfo()
	if ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

// VersionCommand is the version command of both programs.
type VersionCommand struct {
	JSON bool `help:"Print JSON."`
}

// Run prints the version.
func (c VersionCommand) Run() error {
	report := struct {
		Version  string `json:"version"`
		Go       string `json:"go"`
		Platform string `json:"platform"`
	}{Version(), runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}
	if c.JSON {
		return PrintJSON(report)
	}
	Printf("%s (%s, %s)\n", report.Version, report.Go, report.Platform)
	return nil
}
