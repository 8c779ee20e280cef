// Package manifest is the manifest commands.
package manifest

import (
	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
)

// New returns the command with its subcommands.
func New(console *display.Console) *cobra.Command {
	index := &cobra.Command{Use: "index", Short: "Create and update indexes"}
	index.AddCommand(newIndexCreate(console), newIndexUpdate(console))
	cmd := &cobra.Command{Use: "manifest", Short: "Fetch, push and delete manifests"}
	cmd.AddCommand(newFetch(console), newFetchConfig(console), newPush(console), newDelete(console), index)
	return cmd
}
