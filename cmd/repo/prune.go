package repo

import (
	"cmp"
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/connect"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/removal"
	"github.com/affix-oci/affix/internal/store"
)

type pruneOptions struct {
	target        option.Target
	selector      option.Selector
	confirm       option.Confirm
	format        option.Format
	retention     removal.Retention
	keep          option.Count
	subjectsRepos []string
}

func newPrune(console *display.Console) *cobra.Command {
	var o pruneOptions
	cmd := &cobra.Command{
		Use:   "prune NAME",
		Short: "Delete what attachments leave behind, and apply retention",
		Long: `Deletes referrers, referrers tags and cosign tags whose subject is gone, and the
unused blobs of a layout. --keep and --older-than also delete older referrers of
live subjects; with both, a referrer goes only if both say so. --artifact-type
and --annotation narrow that retention.

A manifest stays if you tagged it or an index lists it. Retention counts each
type and predicate type apart. What was attached with --referrers-repo stays
unless --subjects-repo names the repository of its subject.`,
		Example: `  # See what is left over
  affix repo prune localhost:5000/app --dry-run

  # Also delete SBOMs older than 30 days, but keep the newest 3 of each subject
  affix repo prune localhost:5000/app --artifact-type application/spdx+json --older-than 30d --keep 3 --force`,
		Args: option.Args(1, 1, "one repository"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return o.run(cmd.Context(), console, args[0])
		},
	}
	o.target.Bind(cmd)
	o.target.BindReferrerWrites()
	o.selector.Bind(cmd)
	o.confirm.Bind(cmd, "do not ask")
	o.format.Bind(cmd)
	cmd.Flags().Var(&o.keep, "keep", "keep this many of the newest referrers for each subject, type and predicate type")
	cmd.Flags().StringArrayVar(&o.subjectsRepos, "subjects-repo", nil, "another `repository` that subjects live in, which is only read; repeat it for several")
	return cmd
}

func (o *pruneOptions) run(ctx context.Context, console *display.Console, name string) error {
	o.retention.Keep, o.retention.Selector = o.keep.Value, o.selector.Value()
	ref, err := o.target.ParseRepository(name)
	if err != nil {
		return err
	}
	if err := o.confirm.Check(&o.target.Remote, false); err != nil {
		return err
	}
	s, err := o.target.Opener().Open(ctx, ref, o.confirm.Access())
	if err != nil {
		return err
	}
	defer s.Close()
	if err := o.checkBundle(ctx, s, ref); err != nil {
		return err
	}
	var subjectsRepos []removal.SubjectsRepo
	for _, name := range o.subjectsRepos {
		other, otherRef, err := o.target.Opener().OpenOtherRepo(ctx, ref, "subjects-repo", name, store.Read)
		if err != nil {
			return err
		}
		defer other.Close()
		subjectsRepos = append(subjectsRepos, removal.SubjectsRepo{Name: otherRef.Path(), Store: other, ReferrersRepo: ref.Path()})
	}
	plan, err := removal.PlanPrune(ctx, s, o.retention, time.Now(), subjectsRepos...)
	if err != nil {
		return err
	}
	o.retention.Selector.WarnUnmatched(ctx)
	deleted := false
	if !plan.IsEmpty() {
		if deleted, err = o.confirm.Execute(ctx, console, s, plan, "Delete these from "+ref.Path()+"?", o.format.IsData()); err != nil {
			return cmp.Or(err, option.ShowPartial(console, o.format, ref, plan))
		}
	}
	switch {
	case o.format.IsData():
		return option.Show(console, o.format, display.DescribePlan(ref, plan, deleted))
	case plan.IsEmpty():
		console.Linef("Nothing to prune in %s", display.Named(ref))
	case deleted && o.confirm.Force:
		console.Lines(display.PlanLines("Deleted:", plan))
		fallthrough
	case deleted:
		console.Linef("Pruned %s", display.Named(ref))
	}
	return nil
}

// checkBundle is for a bundle as a whole, where attachments are not told apart by their repository.
func (o *pruneOptions) checkBundle(ctx context.Context, s store.Store, ref reference.Reference) error {
	parts, err := connect.Parts(s)
	if err != nil || parts[0].Repository == "" {
		return err
	}
	one := "--oci-layout-path " + ref.Layout + " " + parts[0].Repository
	if o.retention.Keep != nil && len(parts) > 1 {
		return fault.Usage.Errorf("--keep would count the attachments of all repositories together; prune each by itself, as in %s", one)
	}
	notice.Infof(ctx, "cosign tags in a bundle are pruned only for one repository at a time, as in %s", one)
	return nil
}
