package repo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/affix-oci/affix/internal/connect"
	"github.com/affix-oci/affix/internal/display"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/mirror"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/option"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/removal"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry"
)

// readAtOnce is how many repositories are read side by side.
const readAtOnce = 4

type expireOptions struct {
	target           option.Target
	tags             option.TagFilter
	keepList         option.KeepList
	confirm          option.Confirm
	format           option.Format
	olderThan        option.Span
	keep, keepImages option.Count
	groupBy          option.GroupPattern
	filter           mirror.Filter
}

func newExpire(console *display.Console) *cobra.Command {
	var o expireOptions
	cmd := &cobra.Command{
		Use:   "expire NAME[/*]",
		Short: "Delete old tags, with the images and attachments that only they use",
		Long: `--include, --exclude and --semver choose the tags to look at. --older-than,
--keep and --keep-images say which of those go; a tag goes only if all say so. The
age of an image is the date of its build. A tag whose age is unknown stays.

An image or a platform that a remaining tag also uses stays, with its attachments.`,
		Example: `  # See which pull request images are older than 30 days, and not among the newest 10
  affix repo expire localhost:5000/app --include 'pr-.*' --older-than 30d --keep 10 --dry-run

  # See what goes if each branch keeps its newest 3 images
  affix repo expire localhost:5000/app --include '.*' --group-by '(.*)-[0-9]+' --keep-images 3 --dry-run

  # Delete old pull request images in every repository of a registry, without being asked
  affix repo expire 'localhost:5000/*' --include 'pr-.*' --older-than 30d --keep 10 --force`,
		Args: option.Args(1, 1, "one repository"),
		RunE: func(cmd *cobra.Command, args []string) error {
			expiry, err := o.expiry(cmd)
			if err != nil {
				return err
			}
			return o.run(cmd.Context(), console, args[0], expiry)
		},
	}
	o.target.Bind(cmd)
	o.target.BindReferrerWrites()
	o.confirm.Bind(cmd, "do not ask")
	o.format.Bind(cmd)
	defer option.Choosing.Collect(cmd)()
	o.tags.BindNames(cmd)
	o.keepList.Bind(cmd)
	cmd.Flags().Var(&o.olderThan, "older-than", "delete only images that were built longer ago than this, such as 12h or 30d")
	cmd.Flags().Var(&o.keep, "keep", "keep this many of the newest chosen tags")
	cmd.Flags().Var(&o.keepImages, "keep-images", "keep the chosen tags of this many of the newest images")
	cmd.Flags().Var(&o.groupBy, "group-by", "count --keep and --keep-images apart for each value of the first group in this regular expression")
	return cmd
}

func (o *expireOptions) expiry(cmd *cobra.Command) (expiry removal.Expiry, err error) {
	if err := o.tags.CheckForDelete(); err != nil {
		return expiry, err
	}
	o.filter = o.tags.Value(cmd.Context())
	counts := o.keep.Value != nil || o.keepImages.Value != nil
	switch {
	case o.filter.IsZero():
		return expiry, fault.Usage.Errorf("choose the tags with --include, --exclude or --semver; --include '.*' chooses all")
	case !counts && o.groupBy.Value != nil:
		return expiry, fault.Usage.Errorf("--group-by needs --keep or --keep-images")
	case !counts && o.olderThan == 0:
		return expiry, fault.Usage.Errorf("say which tags go, with --older-than, --keep or --keep-images")
	}
	expiry = removal.Expiry{Choose: o.filter.ForDelete, Keep: o.keep.Value, KeepImages: o.keepImages.Value, GroupBy: o.groupBy.Value}
	if o.olderThan > 0 {
		expiry.Before = time.Now().Add(-time.Duration(o.olderThan))
	}
	expiry.InUse, err = o.keepList.Read(cmd, &o.target.Remote, o.confirm)
	return expiry, cmp.Or(err, o.confirm.Check(&o.target.Remote, false))
}

// expiring is one repository on its way through the command.
type expiring struct {
	ref   reference.Reference
	store store.Store
	plan  *removal.Plan
	err   error
}

func (e *expiring) isIdle() bool { return e.err != nil || e.plan.IsEmpty() }

func (o *expireOptions) run(ctx context.Context, console *display.Console, name string, expiry removal.Expiry) error {
	isWildcard := connect.IsWildcard(name)
	refs, err := o.target.Opener().Expand(ctx, name, o.target.ParseRepository)
	if err != nil {
		return err
	}
	var all []*expiring
	for _, ref := range refs {
		all = append(all, &expiring{ref: ref.Reference, plan: &removal.Plan{}})
	}
	defer func() {
		for _, e := range all {
			if e.store != nil {
				_ = e.store.Close()
			}
		}
	}()
	err = parallel.Limited(ctx, readAtOnce, all, func(ctx context.Context, e *expiring) error {
		e.err = o.plan(ctx, e, expiry)
		if !isWildcard {
			return e.err
		}
		e.err = fault.NotFound.Ignore(e.err) // a catalog goes on listing a repository that was emptied
		return nil
	})
	if err == nil {
		err = checkExcludes(o.filter, all)
	}
	if err != nil {
		return err
	}
	noteUnjudged(ctx, all)
	matches := expiry.InUse.Matches()
	noteMatches(ctx, matches)
	agreed, err := o.ask(console, all)
	if err != nil {
		return err
	}
	if agreed {
		o.execute(ctx, all)
	}
	err = o.show(console, all, matches)
	return cmp.Or(ctx.Err(), failures(all, isWildcard), err)
}

// checkExcludes looks at all repositories together, so that a pattern which protects a tag in one is right for the others.
func checkExcludes(filter mirror.Filter, all []*expiring) error {
	var tags, chosen []string
	for _, e := range all {
		tags = append(tags, e.plan.TagNames()...)
		for _, v := range e.plan.Verdicts {
			chosen = append(chosen, v.Tag)
		}
	}
	return filter.CheckExcludes(tags, chosen)
}

func hasWork(e *expiring) bool { return !e.isIdle() }

func (o *expireOptions) plan(ctx context.Context, e *expiring, expiry removal.Expiry) error {
	s, err := o.target.Opener().Open(ctx, e.ref, o.confirm.Access())
	if err != nil {
		return err
	}
	e.store = s
	plan, err := removal.PlanExpire(ctx, s, e.ref.Repository, expiry)
	if err == nil {
		e.plan = plan
	}
	return err
}

// noteUnjudged tells of the tags that the rules could not be applied to.
func noteUnjudged(ctx context.Context, all []*expiring) {
	chosen, undated, ungrouped := 0, 0, 0
	for _, e := range all {
		for _, v := range e.plan.Verdicts {
			chosen++
			if v.Created.IsZero() {
				undated++
			}
			if v.Reason == removal.ReasonNoGroup {
				ungrouped++
			}
		}
	}
	if chosen == 0 {
		notice.Warnf(ctx, "no tag passes the filters")
	}
	if ungrouped > 0 {
		notice.Warnf(ctx, "keeping %s that --group-by does not match as a whole", display.Plural(ungrouped, "tag"))
	}
	if undated > 0 {
		notice.Infof(ctx, "keeping %s of unknown age: the image or its last layer has no date, or a fixed one such as 1970 or 2000-01-01", display.Plural(undated, "tag"))
	}
}

func noteMatches(ctx context.Context, lists []removal.Matches) {
	for _, list := range lists {
		if list.Matched == 0 {
			notice.Warnf(ctx, "the keep list %s protects nothing here: 0 of its %d entries match a tag or an image", list.File, list.Entries)
		} else {
			notice.Infof(ctx, "the keep list %s: %d of its %d entries match a tag or an image", list.File, list.Matched, list.Entries)
		}
	}
}

// ask shows the plans and asks once for all of them, as far as the flags want that.
func (o *expireOptions) ask(console *display.Console, all []*expiring) (agreed bool, _ error) {
	if !o.confirm.Asks() || !slices.ContainsFunc(all, hasWork) {
		return !o.confirm.DryRun, nil
	}
	for _, e := range all {
		if hasWork(e) {
			console.Notice(strings.Join(append(display.ExpiryLines(e.ref, e.plan), "This will delete "+display.ExpirySummary(e.plan)), "\n"))
		}
	}
	return console.Confirm("Delete these?", o.format.IsData())
}

// execute goes on after a failure, since each repository may have rules of its own.
func (o *expireOptions) execute(ctx context.Context, all []*expiring) {
	for _, e := range all {
		if e.isIdle() {
			continue
		}
		if o.confirm.Asks() {
			e.err = e.plan.Recheck(ctx, e.store)
		}
		if e.err == nil {
			e.err = e.plan.Execute(ctx, e.store)
		}
		if ctx.Err() != nil {
			return
		}
	}
}

func (o *expireOptions) show(console *display.Console, all []*expiring, lists []removal.Matches) error {
	result := struct {
		DryRun       bool              `json:"dryRun"`
		Repositories []display.Expired `json:"repositories"`
		Bytes        int64             `json:"bytes"`
		KeepLists    []removal.Matches `json:"keepLists,omitempty"`
	}{DryRun: o.confirm.DryRun, KeepLists: lists}
	if o.format.IsData() {
		for _, e := range all {
			result.Repositories = append(result.Repositories, display.DescribeExpiry(e.ref, e.plan, e.plan.HasRun && e.err == nil, e.err))
			if e.plan.HasRun || o.confirm.DryRun {
				result.Bytes += e.plan.Bytes
			}
		}
		return option.Show(console, o.format, result)
	}
	for _, e := range all {
		isDeclined := hasWork(e) && !e.plan.HasRun && !o.confirm.DryRun
		if isDeclined || e.err != nil && !e.plan.HasRun {
			continue
		}
		wasShown := o.confirm.Asks() && e.plan.HasRun && e.err == nil
		if len(e.plan.Verdicts) > 0 && !wasShown {
			console.Lines(display.ExpiryLines(e.ref, e.plan))
		}
		switch {
		case e.plan.HasRun:
			console.Linef("Deleted %s from %s", display.ExpirySummary(e.plan), display.Named(e.ref))
		case e.plan.IsEmpty():
			console.Linef("Nothing to expire in %s", display.Named(e.ref))
		default:
			console.Linef("Would delete %s from %s", display.ExpirySummary(e.plan), display.Named(e.ref))
		}
	}
	return nil
}

// failures tells once of the repositories that allow no deletes, since that may be all of a registry.
func failures(all []*expiring, isWildcard bool) error {
	if !isWildcard {
		return all[0].err
	}
	var errs []error
	var readOnly []string
	var refusal error
	for _, e := range all {
		if errors.Is(e.err, registry.ErrDeleteDisabled) {
			readOnly, refusal = append(readOnly, e.ref.Path()), cmp.Or(refusal, e.err)
		} else if e.err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", e.ref.Path(), e.err))
		}
	}
	if refusal != nil {
		errs = append(errs, fmt.Errorf("%s: %w", strings.Join(readOnly, ", "), refusal))
	}
	return errors.Join(errs...)
}
