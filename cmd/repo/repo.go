// Package repo is the repository commands.
package repo

import (
	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
)

// New returns the command with its subcommands.
func New(console *display.Console) *cobra.Command {
	cmd := &cobra.Command{Use: "repo", Aliases: []string{"repository"}, Short: "List, check and clean up repositories"}
	cmd.AddCommand(newList(console), newTags(console), newCheck(console), newPrune(console), newExpire(console))
	return cmd
}
