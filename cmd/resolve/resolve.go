// Package resolve is the resolve command.
package resolve

import (
	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/store"
)

// New returns the command.
func New(console *display.Console) *cobra.Command {
	var target option.Target
	var platform option.Platform
	var full bool
	cmd := &cobra.Command{
		Use:     "resolve NAME{:TAG|@DIGEST}",
		Aliases: []string{"digest"},
		Short:   "Print the digest that a reference points to",
		Example: `  # Print a digest
  affix resolve localhost:5000/app:v1

  # Print a pinned reference to one platform
  affix resolve localhost:5000/app:multi --platform linux/arm64 --full-reference`,
		Args: option.Args(1, 1, "one reference"),
		RunE: func(cmd *cobra.Command, args []string) error {
			s, ref, err := target.Opener().OpenOne(cmd.Context(), args[0], store.Read)
			if err != nil {
				return err
			}
			defer s.Close()
			desc, err := graph.Resolve(cmd.Context(), s, ref.Name(), platform.One())
			if err != nil {
				return err
			}
			if full {
				console.Linef("%s", ref.At(desc.Digest))
			} else {
				console.Linef("%s", desc.Digest)
			}
			return nil
		},
	}
	target.Bind(cmd)
	platform.Bind(cmd)
	cmd.Flags().BoolVarP(&full, "full-reference", "l", false, "print NAME@DIGEST")
	return cmd
}
