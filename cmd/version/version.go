// Package version is the version command.
package version

import (
	"fmt"
	"runtime"
	"strings"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/version"
)

// New returns the command.
func New(console *display.Console) *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Example: `  # Print the version
  affix version`,
		Args: cobra.ArbitraryArgs, // oras ignores them too
		Run:  func(*cobra.Command, []string) { console.Lines(strings.Split(Text(), "\n")) },
	}
}

// Text describes this build.
func Text() string {
	build := version.Get()
	text := fmt.Sprintf("Version:    %s\nGo version: %s\nOS/Arch:    %s/%s", build.Version, runtime.Version(), runtime.GOOS, runtime.GOARCH)
	if build.Commit != "" {
		text += "\nGit commit: " + build.Commit
	}
	return text
}
