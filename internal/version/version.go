// Package version tells which build this is.
package version

import (
	"cmp"
	"runtime/debug"
	"strings"
)

// Set by the linker in a release.
var version, commit string

// Build describes the running binary.
type Build struct {
	Version string
	Commit  string
}

// Get returns what the linker stamped in or, failing that, what the Go tool recorded.
func Get() Build {
	build := Build{version, commit}
	if info, ok := debug.ReadBuildInfo(); ok {
		if info.Main.Version != "(devel)" {
			build.Version = cmp.Or(build.Version, info.Main.Version)
		}
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				build.Commit = cmp.Or(build.Commit, setting.Value)
			}
		}
	}
	build.Version = cmp.Or(strings.TrimPrefix(build.Version, "v"), "0.0.0-dev")
	return build
}
