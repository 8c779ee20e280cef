package mirror

import (
	"context"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/removal"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/transfer"
)

// ErrTooManyDeletes reports a sync that would delete more tags than it may.
var ErrTooManyDeletes = fault.Check.Errorf("no tag is deleted")

// outcome is what the copy of a pair has shown of its source.
type outcome struct {
	Pair
	// failed is set if anything has failed, other than a tag at the gate. The lock of the run guards it.
	failed bool
	// isUnlisted marks a pair whose source is not in the catalog, so that nothing was copied.
	isUnlisted bool
	// shardName is the same for all pairs of a target, so that one shard sees each claim to a tag.
	shardName string
	// sourceTags is sorted.
	sourceTags []string
	// copier is nil unless the copy has begun. goneSubjects holds those whose attachments it has copied without them.
	copier       *transfer.Copier
	goneSubjects map[digest.Digest]bool
	// notTaken holds what the source has, and this run has had no reason or no leave to copy.
	notTaken map[digest.Digest]bool
	// source is open while tags of this pair are deleted.
	source store.Store
}

// deletion removes from one target the tags that its sources no longer have.
type deletion struct {
	*run
	target   reference.Reference
	outcomes []*outcome
	// before holds the tags that the target had before the copies. Later ones are never deleted.
	before []string
	// returning holds the pairs that copy the target's tags back towards its sources.
	returning []Pair
}

// deleteStale follows the copies. listErr is the failure to list the target before them.
func (d *deletion) deleteStale(ctx context.Context, listErr error) error {
	if !slices.ContainsFunc(d.outcomes, (*outcome).mayDelete) {
		hasNoImage := func(o *outcome) bool { return o.Delete && !o.failed && len(o.sourceTags) > 0 }
		if slices.ContainsFunc(d.outcomes, hasNoImage) && slices.ContainsFunc(d.before, namesImage) {
			notice.Warnf(ctx, "no tag of %s is deleted, since its source has no tag of an image", d.target.Path())
		}
		return nil
	}
	d.addUnlistedSources()
	switch {
	case fault.Unauthorized.Matches(listErr):
		return d.confirmNew(ctx, listErr)
	case listErr != nil:
		return listErr
	}
	return d.execute(ctx)
}

// confirmNew is for a target that has refused to list its tags. Some registries do so for a
// repository that is not there yet. For any other, it is not known what should be deleted.
func (d *deletion) confirmNew(ctx context.Context, refusal error) error {
	if !d.DryRun {
		if err := d.listTarget(ctx); err != nil {
			return err
		}
		// A new repository has only what the sources have.
		for tag, pairs := range d.scopes() {
			isKept := slices.ContainsFunc(pairs, func(o *outcome) bool { return !o.releases(tag) })
			if !isKept && namesImage(tag) && !oci.IsPinnedTag(tag) {
				return refusal
			}
		}
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if slices.ContainsFunc(d.report.Tags, func(r Result) bool { return r.Target == d.target.Path() && r.Status != Missing && r.Status != Skipped }) {
		return refusal
	}
	return nil
}

func (d *deletion) listTarget(ctx context.Context) error {
	err := d.dead.try(d.target, func() error {
		s, err := d.To.Open(ctx, d.target, store.Read)
		if err != nil {
			return err
		}
		defer s.Close()
		d.before, err = store.ForSubjects(s).Tags(ctx, "")
		return err
	})
	return fault.NotFound.Ignore(err)
}

func (d *deletion) execute(ctx context.Context) error {
	if len(d.before) == 0 {
		return nil
	}
	access := store.Write
	if d.DryRun {
		access = store.Read
	}
	opened, err := d.To.Open(ctx, d.target, access)
	if err != nil {
		return err
	}
	defer opened.Close()
	// A referrers repository may serve other repositories too, and is left to a prune.
	target, scopes := store.ForSubjects(opened), d.scopes()
	stale, err := d.staleTags(ctx, target, scopes)
	isDue := func(tag string) bool { return stale[tag] && d.Shard.owns(d.outcomes[0].shardName, tag) }
	if err != nil || !slices.ContainsFunc(d.before, isDue) && !removal.IsUnfinished(d.before) {
		return err
	}
	for _, o := range d.outcomes {
		if o.notTaken, err = d.notTaken(ctx, o, target); err != nil {
			return err
		}
	}
	plan, err := removal.PlanUntags(ctx, target, isDue, d.whyItStays)
	if err != nil || plan.IsEmpty() {
		return err
	}
	if err := d.confirmListed(ctx, target, plan.TagNames()); err != nil {
		return err
	}
	for _, o := range d.outcomes {
		due := slices.DeleteFunc(plan.DueTags(), func(v removal.Verdict) bool { return !slices.Contains(scopes[v.Tag], o) })
		if len(due) > 0 {
			source, release, err := d.openSource(ctx, o.Pair)
			if err != nil {
				return err
			}
			defer release()
			o.source = store.ForSubjects(source)
		}
		if err := o.confirmGone(ctx, due); err != nil {
			return err
		}
		// The limits are for the whole repository, so the tags that are due in other shards count too.
		all := len(due)
		for tag := range stale {
			if !isDue(tag) && slices.Contains(scopes[tag], o) {
				all++
			}
		}
		if err == nil && !o.isUnlisted {
			err = o.checkLimit(all, scopes)
		}
	}
	if err == nil && !d.DryRun {
		plan.OthersRemove = stale
		plan.IsWanted = func(ctx context.Context, tag string) (bool, error) { return isBack(ctx, tag, scopes[tag]) }
		err = d.carryOut(ctx, plan, target)
	}
	if plan.HasRun || d.DryRun {
		d.reportDeleted(plan, scopes)
	}
	if err == nil && !d.DryRun && target != opened && len(plan.Removals) > 0 {
		notice.Infof(ctx, "the referrers repository keeps the attachments of the deleted images; remove them with affix repo prune --subjects-repo %s", d.target.Path())
	}
	return err
}

func (d *deletion) carryOut(ctx context.Context, plan *removal.Plan, target store.Store) error {
	if err := plan.Execute(ctx, target); err != nil {
		return err
	}
	if i := slices.IndexFunc(plan.Verdicts, func(v removal.Verdict) bool { return v.Reason == removal.ReasonNoPush }); i >= 0 {
		return fault.Unauthorized.Errorf("the tag %s stays, since this job may not push to the target", plan.Verdicts[i].Tag)
	}
	rest, err := plan.PlanLeftovers(ctx, target, d.whyItStays)
	if rest == nil || rest.IsEmpty() {
		return err
	}
	rest.OthersRemove = plan.OthersRemove
	return rest.Execute(ctx, target)
}

// whyItStays protects what a source still has, without a tag or under that of another shard. It would only be copied again.
func (d *deletion) whyItStays(manifest digest.Digest) string {
	if slices.ContainsFunc(d.outcomes, func(o *outcome) bool {
		isReached := o.copier != nil && o.copier.Reached(manifest) && !o.goneSubjects[manifest]
		return isReached || o.notTaken[manifest]
	}) {
		return "the source still has it"
	}
	return ""
}

// confirmListed fails if the target has not listed a tag that this run has found or put there. Its list is then cut, and may hide a tag that holds an image.
func (d *deletion) confirmListed(ctx context.Context, target store.ManifestReader, listed []string) error {
	slices.Sort(listed)
	d.mu.Lock()
	unlisted := slices.DeleteFunc(slices.Clone(d.report.Tags), func(r Result) bool {
		_, isListed := slices.BinarySearch(listed, r.Tag)
		return isListed || d.target.Layout != "" || r.Target != d.target.Path() || r.Status != Copied && r.Status != Unchanged
	})
	d.mu.Unlock()
	return parallel.Each(ctx, unlisted, func(ctx context.Context, r Result) error {
		there, err := store.Exists(ctx, target, r.Tag)
		if there {
			return fault.Unsupported.Errorf("the target has the tag %s and does not list it, so no tag is deleted", r.Tag)
		}
		return err
	})
}

// confirmGone asks the source for each tag, since a registry can cut its list of tags short without saying so.
func (o *outcome) confirmGone(ctx context.Context, due []removal.Verdict) error {
	return parallel.Each(ctx, due, func(ctx context.Context, v removal.Verdict) error {
		has, err := o.sourceHas(ctx, v.Tag)
		if has {
			return fmt.Errorf("%s has the tag %s and did not list it, so no tag is deleted", o.Source.Path(), v.Tag)
		}
		return err
	})
}

// isBack reports whether one of the sources has got a tag again since the plan was made.
func isBack(ctx context.Context, tag string, pairs []*outcome) (bool, error) {
	for _, o := range pairs {
		has, err := o.sourceHas(ctx, tag)
		if has {
			notice.Infof(ctx, "%s has the tag %s again, so it stays in the target", o.Source.Path(), tag)
		}
		if has || err != nil {
			return has, err
		}
	}
	return false, nil
}

func (o *outcome) sourceHas(ctx context.Context, tag string) (bool, error) {
	has, err := store.Exists(ctx, o.source, tag)
	if err == nil || o.isUnlisted && fault.Unauthorized.Matches(err) { // as some registries say of a repository that is not there
		return has, nil
	}
	return false, fmt.Errorf("ask %s for the tag %s: %w", o.Source.Path(), tag, err)
}

// checkLimit guards against a wrong source, which would empty the target.
func (o *outcome) checkLimit(due int, scopes map[string][]*outcome) error {
	inScope := 0
	for tag, pairs := range scopes {
		if !attachment.IsDigestTag(tag) && slices.Contains(pairs, o) {
			inScope++
		}
	}
	inScope = max(inScope, due)
	switch {
	case o.MaxDelete != nil && due > *o.MaxDelete:
		return fmt.Errorf("%d of the target's %d tags would go, and the limit is %d, so %w", due, inScope, *o.MaxDelete, ErrTooManyDeletes)
	case o.MaxDelete == nil && 2*due > inScope:
		return fmt.Errorf("%d of the target's %d tags would go, which is more than half, so %w", due, inScope, ErrTooManyDeletes)
	}
	return nil
}

func (d *deletion) reportDeleted(plan *removal.Plan, scopes map[string][]*outcome) {
	status := Deleted
	if d.DryRun {
		status = Extra
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, v := range plan.DueTags() {
		if plan.HasRun && !v.IsGone {
			continue
		}
		result := Result{Source: scopes[v.Tag][0].Source.Path(), Target: d.target.Path(), Tag: v.Tag, Digest: v.Digest, Status: status}
		d.report.Deleted = append(d.report.Deleted, result)
		if d.Finished != nil {
			d.Finished(result)
		}
	}
}
