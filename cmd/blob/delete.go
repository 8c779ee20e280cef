package blob

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/option"
)

type deleteOptions struct {
	target     option.Target
	confirm    option.Confirm
	descriptor option.Descriptor
}

func newDelete(console *display.Console) *cobra.Command {
	var o deleteOptions
	cmd := &cobra.Command{
		Use:     "delete NAME@DIGEST",
		Aliases: []string{"remove", "rm"},
		Short:   "Delete a blob, even one that a manifest uses",
		Example: `  # Delete a blob without being asked
  affix blob delete localhost:5000/app@sha256:44136fa355b3678a1146ad16f7e8649e94fb4fc21fe77e8310c060f61caaff8a --force`,
		Args: option.Args(1, 1, "one reference"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args[0]) },
	}
	o.target.Bind(cmd)
	o.confirm.Bind(cmd, "do not ask, and do not fail if it is not there")
	o.descriptor.Bind(cmd)
	return cmd
}

func (o *deleteOptions) run(ctx context.Context, console *display.Console, name string) error {
	if err := o.confirm.Check(&o.target.Remote, o.descriptor.Wanted); err != nil {
		return err
	}
	ref, err := o.target.ParseOne(name)
	if err = cmp.Or(err, needDigest(ref)); err != nil {
		return err
	}
	var desc oci.Descriptor
	s, err := o.target.Opener().Open(ctx, ref, o.confirm.Access())
	if err == nil {
		defer s.Close()
		desc, err = describe(ctx, s, ref)
	}
	if fault.NotFound.Matches(err) && o.confirm.Force && !o.descriptor.Wanted {
		console.Linef("Missing %s", ref)
		return nil
	}
	if err != nil {
		return err
	}
	if o.confirm.Asks() {
		if yes, err := console.Confirm(fmt.Sprintf("Are you sure you want to delete the blob %q?", desc.Digest), false); !yes {
			return err
		}
	}
	verb := "Would delete"
	if !o.confirm.DryRun {
		if err := s.DeleteBlob(ctx, desc.Digest); err != nil {
			return err
		}
		if err := s.Commit(ctx); err != nil {
			return err
		}
		verb = "Deleted"
	}
	if o.descriptor.Wanted {
		return o.descriptor.Show(console, desc)
	}
	console.Linef("%s %s", verb, display.Named(ref))
	return nil
}
