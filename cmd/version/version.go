// Package version is the version command.
package version

import (
	"runtime"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/version"
)

// New returns the command.
func New(console *display.Console) *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Example: `  # Print the version
  affix version`,
		Args: option.Args(0, 0, "no arguments"),
		Run: func(*cobra.Command, []string) {
			build := version.Get()
			console.Linef("Version:    %s", build.Version)
			console.Linef("Go version: %s", runtime.Version())
			console.Linef("OS/Arch:    %s/%s", runtime.GOOS, runtime.GOARCH)
			if build.Commit != "" {
				console.Linef("Git commit: %s", build.Commit)
			}
		},
	}
}
