// Package diff is the diff command.
package diff

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/store"
)

type options struct {
	from, to option.Target
	platform option.Platform
	format   option.Format
	check    bool
}

// New returns the command.
func New(console *display.Console) *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "diff FROM{:TAG|@DIGEST} TO{:TAG|@DIGEST}",
		Short: "Show what has changed between two images, down to their packages",
		Long: `Compares platforms, layers, config, files, the kinds of attachment, and the
packages in the newest SBOMs. The two may be in different stores.`,
		Example: `  # See what a release changes
  affix diff localhost:5000/app:v1 localhost:5000/app:multi

  # Exit 6 unless a layout has the same as the registry
  affix diff --check localhost:5000/app:v1 --to-oci-layout layout:v1`,
		Args: option.Args(2, 2, "two references"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args[0], args[1]) },
	}
	option.BindTwoSources(cmd, &o.from, &o.to)
	o.platform.Bind(cmd)
	o.format.Bind(cmd)
	cmd.Flags().BoolVar(&o.check, "check", false, "exit 6 if the two differ")
	return cmd
}

func (o *options) run(ctx context.Context, console *display.Console, first, second string) error {
	from, fromRef, err := o.from.Opener().OpenOne(ctx, first, store.Read)
	if err != nil {
		return err
	}
	defer from.Close()
	to, toRef, err := o.to.Opener().OpenOne(ctx, second, store.Read)
	if err != nil {
		return err
	}
	defer to.Close()
	d, err := inspect.Diff(ctx,
		inspect.Side{Store: from, Reference: fromRef.Name(), Name: fromRef.String()},
		inspect.Side{Store: to, Reference: toRef.Name(), Name: toRef.String()}, o.platform.One())
	if err != nil {
		return err
	}
	if !o.format.IsData() {
		console.Difference(fromRef, toRef, d)
	} else if err := option.Show(console, o.format, display.DescribeDifference(fromRef, toRef, d)); err != nil {
		return err
	}
	for _, lack := range d.WithoutSBOM {
		notice.Infof(ctx, "the packages of %s are not compared: %s", lack.Place, lack.Reason)
	}
	if err := d.Err(); err != nil || !o.check || !d.Differs() {
		return err
	}
	return fault.Check.Errorf("the two differ")
}
