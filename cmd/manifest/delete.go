package manifest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/removal"
)

type deleteOptions struct {
	target     option.Target
	confirm    option.Confirm
	descriptor option.Descriptor
	format     option.Format
	delete     removal.DeleteOptions
}

func newDelete(console *display.Console) *cobra.Command {
	var o deleteOptions
	cmd := &cobra.Command{
		Use:     "delete NAME{:TAG|@DIGEST}",
		Aliases: []string{"remove", "rm"},
		Short:   "Delete a manifest, with all its tags",
		Long: `--recursive also deletes its attachments, and --children the platforms of an index.
Of those, a manifest stays if it has a tag of yours or another index lists it. In a
layout, the blobs that only the deleted manifests used go too. To remove just a
tag, use affix tag --delete.`,
		Example: `  # See what would go with everything that is attached
  affix manifest delete localhost:5000/app:v1 -r --dry-run

  # Delete all that and the platforms of an index, without being asked
  affix manifest delete localhost:5000/app:v1 -r --children --force`,
		Args: option.Args(1, 1, "one reference"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args[0]) },
	}
	o.target.Bind(cmd)
	o.target.BindReferrerWrites()
	o.confirm.Bind(cmd, "do not ask, and do not fail if it is not there")
	o.descriptor.Bind(cmd)
	o.format.Bind(cmd)
	cmd.Flags().BoolVarP(&o.delete.Recursive, "recursive", "r", false, "also delete its attachments, at every depth")
	cmd.Flags().BoolVar(&o.delete.Children, "children", false, "also delete the manifests that this index lists, unless something else uses them")
	cmd.Flags().BoolVar(&o.delete.KeepListings, "strict", false, "change and remove no referrers tag")
	option.Exclusive(cmd, "format", "descriptor")
	return cmd
}

func (o *deleteOptions) run(ctx context.Context, console *display.Console, name string) error {
	if err := o.confirm.Check(&o.target.Remote, o.descriptor.Wanted); err != nil {
		return err
	}
	ref, err := o.target.ParseOne(name)
	if err != nil {
		return err
	}
	parseable := o.format.IsData() || o.descriptor.Wanted
	o.delete.LookUpTags = o.confirm.Asks() || o.confirm.DryRun
	var plan *removal.Plan
	var m oci.Descriptor
	s, err := o.target.Opener().Open(ctx, ref, o.confirm.Access())
	if err == nil {
		defer s.Close()
		plan, m, err = removal.PlanDeleteOf(ctx, s, ref.Name(), o.delete)
	} else if fault.NotFound.Matches(err) {
		err = fmt.Errorf("%w: %w", removal.ErrNothingToDelete, err)
	}
	switch {
	case !errors.Is(err, removal.ErrNothingToDelete) || !o.confirm.Force || o.descriptor.Wanted:
	case parseable:
		return option.Show(console, o.format, display.DescribePlan(ref, &removal.Plan{}, false))
	default:
		console.Linef("Missing %s", ref)
		return nil
	}
	if err != nil {
		return err
	}
	if plan.Orphans > 0 {
		notice.Infof(ctx, "deleting it leaves %s orphaned; --recursive takes them along", display.Plural(plan.Orphans, "referrer"))
	}
	if len(plan.Breaks) > 0 {
		notice.Warnf(ctx, "an index lists this manifest, so deleting it breaks %s: %s", display.Plural(len(plan.Breaks), "tag"), strings.Join(plan.Breaks, ", "))
	}
	question := fmt.Sprintf("Are you sure you want to delete the manifest %q and all tags associated with it?", m.Digest)
	deleted, err := o.confirm.Execute(ctx, console, s, plan, question, parseable)
	switch {
	case err != nil && o.descriptor.Wanted:
		return err
	case err != nil:
		return cmp.Or(err, option.ShowPartial(console, o.format, ref, plan))
	case o.descriptor.Wanted:
		return o.descriptor.Show(console, m)
	case parseable:
		return option.Show(console, o.format, display.DescribePlan(ref, plan, deleted))
	case deleted:
		for _, r := range plan.Removals {
			if r.Digest != m.Digest && !r.OnlyTag {
				console.Linef("Deleted %s", display.NamedAt(ref, r.Digest))
			}
		}
		for _, kept := range plan.Kept {
			console.Linef("Kept %s: %s", display.NamedAt(ref, kept.Digest), kept.Reason)
		}
		console.Linef("Deleted %s", display.Named(ref))
	}
	return nil
}
