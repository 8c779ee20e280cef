// Package inspect is the inspect command.
package inspect

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/store"
)

type options struct {
	target   option.Target
	platform option.Platform
	format   option.Format
}

// New returns the command.
func New(console *display.Console) *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "inspect NAME{:TAG|@DIGEST}",
		Short: "Show what an image or artifact is, and what is attached to it",
		Long: `Signers, builders and commits are shown as the attachments give them. Nothing is
verified.`,
		Example: `  # Show an index, its platforms and their attachments
  affix inspect localhost:5000/app:multi

  # Show one platform, with its entrypoint, user, ports and labels
  affix inspect localhost:5000/app:multi --platform linux/arm64`,
		Args: option.Args(1, 1, "one reference"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args[0]) },
	}
	o.target.Bind(cmd)
	o.target.BindReferrers()
	o.target.BindReferrersRepo()
	o.platform.Bind(cmd)
	o.format.Bind(cmd)
	return cmd
}

func (o *options) run(ctx context.Context, console *display.Console, name string) error {
	s, ref, err := o.target.Opener().OpenOne(ctx, name, store.Read)
	if err != nil {
		return err
	}
	defer s.Close()
	described, err := inspect.Describe(ctx, s, ref.Name(), o.platform.One())
	if err != nil {
		return err
	}
	if o.platform.One() != nil && len(described.Attachments) == 0 {
		notice.Infof(ctx, "without --platform, inspect also shows what is attached to an index")
	}
	result := display.DescribeImage(ref, described)
	if o.format.IsData() {
		return option.Show(console, o.format, result)
	}
	console.Inspection(ref, result)
	return nil
}
