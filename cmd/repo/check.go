package repo

import (
	"cmp"
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/removal"
	"github.com/affix-oci/affix/internal/store"
)

type checkOptions struct {
	target option.Target
	format option.Format
	fix    bool
	// immutable is the user's word for it, since only a write would show it.
	immutable bool
}

func newCheck(console *display.Console) *cobra.Command {
	var o checkOptions
	cmd := &cobra.Command{
		Use:   "check NAME[/*]",
		Short: "Find broken lists of referrers and missing content",
		Long: `Exits 6 if a problem is left. In a layout every blob is hashed. A registry
shows only what its tags lead to.`,
		Example: `  # Check a repository
  affix repo check localhost:5000/app

  # Check a layout, and mend its lists of referrers
  affix repo check --oci-layout layout --fix`,
		Args: option.Args(1, 1, "one repository"),
		RunE: func(cmd *cobra.Command, args []string) error { return o.run(cmd.Context(), console, args[0]) },
	}
	o.target.Bind(cmd)
	o.target.BindReferrerWrites()
	o.format.Bind(cmd)
	cmd.Flags().BoolVar(&o.fix, "fix", false, "mend lists of referrers; never deletes an artifact")
	cmd.Flags().BoolVar(&o.immutable, "immutable-tags", false, "the registry's tags cannot move, so accept referrers that only their own tag lists")
	return cmd
}

func (o *checkOptions) run(ctx context.Context, console *display.Console, name string) error {
	all, err := o.target.Opener().Expand(ctx, name, o.target.ParseRepository)
	if err != nil {
		return err
	}
	access := store.Read
	if o.fix {
		access = store.Write
	}
	reports := make([]*inspect.Report, len(all))
	counted, stop := console.CountingRepositories(len(all))
	failure := o.target.Opener().Visit(ctx, all, access, counted, func(ctx context.Context, i int, s store.Store) (err error) {
		reports[i], err = o.check(ctx, s)
		return err
	})
	stop()
	if !all[0].InCatalog && reports[0] == nil || ctx.Err() != nil {
		return failure
	}
	total := &inspect.Report{Problems: []inspect.Problem{}}
	for i, report := range reports {
		if report == nil {
			continue
		}
		if !o.format.IsData() {
			showCheck(console, all[i].Reference, report)
		}
		total.Manifests, total.Blobs = total.Manifests+report.Manifests, total.Blobs+report.Blobs
		for _, p := range report.Problems {
			if all[i].InCatalog {
				p.Repository = all[i].Path()
			}
			total.Problems = append(total.Problems, p)
		}
	}
	if o.format.IsData() {
		err = option.Show(console, o.format, total)
	}
	return cmp.Or(err, failure, total.Err())
}

// check returns a report together with an error if only immutable tags have kept it from mending all.
func (o *checkOptions) check(ctx context.Context, s store.Store) (*inspect.Report, error) {
	report, err := inspect.Check(ctx, s)
	if err != nil {
		return nil, err
	}
	if o.fix {
		err = removal.Mend(ctx, s, report)
	} else if o.immutable {
		report.AcceptOwnTags(ctx, s)
	}
	if err != nil && !errors.Is(err, store.ErrImmutableListing) {
		return nil, err
	}
	return report, err
}

func showCheck(console *display.Console, ref reference.Reference, report *inspect.Report) {
	for _, p := range report.Problems {
		state := "Found"
		if p.Fixed {
			state = "Fixed"
		}
		console.Linef("%s %s %s: %s", state, p.Kind, p.Digest, p.Detail)
	}
	console.Linef("Checked %s and %s in %s: %s", display.Plural(report.Manifests, "manifest"),
		display.Plural(report.Blobs, "blob"), display.Named(ref), display.Plural(len(report.Problems), "problem"))
}
