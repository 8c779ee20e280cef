package mirror

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/transfer"
)

// pairRun is the state of one pair.
type pairRun struct {
	*run
	*outcome
	from store.Source
	// images is the source without its referrers repository.
	images store.Source
	// hasReferrersRepo says that the target keeps its attachments in another repository.
	hasReferrersRepo bool
	// notCopied holds the tags that were kept or have failed. The lock of the run guards it.
	notCopied []string
	outage    outage
	// Of this pair's tags:
	begun, done atomic.Int64
}

func (r *run) syncPair(ctx context.Context, o *outcome) error {
	pair := o.Pair
	from, err := r.From.Open(ctx, pair.Source, store.Read)
	if err != nil {
		return err
	}
	defer from.Close()
	var to store.Store
	var targetTags map[string]bool
	openTarget := sync.OnceValue(func() error {
		return r.dead.try(pair.Target, func() (err error) { to, targetTags, err = r.openTarget(ctx, pair.Target); return err })
	})
	var opening sync.WaitGroup
	defer func() {
		opening.Wait()
		if to != nil {
			_ = to.Close()
		}
	}()
	if pair.Target.Layout == "" { // a layout is not made for a source that fails
		opening.Go(func() { _ = openTarget() })
	}
	images := store.ForSubjects(from)
	var tags []string
	err = r.dead.try(pair.Source, func() (err error) { tags, err = images.Tags(ctx, ""); return err })
	var untagged []oci.Descriptor
	if err == nil && len(tags) == 0 {
		untagged, err = from.Untagged(ctx)
	}
	// Some registries list no tags for a name that is mistyped.
	if err == nil && len(tags)+len(untagged) == 0 {
		err = fault.NotFound.Errorf("the source has no tags")
	}
	if pair.inCatalog && fault.NotFound.Matches(err) {
		logrus.Debugf("leaving out %s: %v", pair.Source.Path(), err)
		return nil // a catalog goes on listing a repository that was emptied
	}
	if err == nil {
		err = openTarget()
	}
	if err != nil {
		return err
	}
	linkTags, err := tagsOfAttachments(ctx, from, tags)
	if err != nil {
		return err
	}
	o.sourceTags = tags
	p := &pairRun{run: r, outcome: o, from: from, images: images, outage: outage{reachOf: r.ReachOf, from: images, to: to}}
	_, p.hasReferrersRepo = to.(store.Split)
	if len(tags) > 0 {
		p.outage.lastTag = tags[len(tags)-1]
	}
	p.copier = transfer.NewCopier(from, to, transfer.Options{
		Recursive: !pair.ExcludeReferrers, Selector: pair.Selector, NoClobber: pair.NoClobber, DryRun: r.DryRun, Scrutiny: r.Scrutiny,
		OwnTagsSuffice: r.OwnTags, SourceTags: linkTags, TargetTags: targetTags, Mounts: r.mounts[pair.Target.Registry], Progress: r.Progress,
	})
	defer p.reportLeftOut()

	// The plain tags go first. They lead to nearly all that the other tags name.
	plain := pair.Apply(slices.DeleteFunc(slices.Clone(tags), attachment.IsDigestTag))
	digestTags := pair.Apply(slices.DeleteFunc(slices.Clone(tags), func(tag string) bool { return !attachment.IsDigestTag(tag) }))
	// A share may be empty, and so may all the tags of a layout, without that being the user's mistake.
	inOtherShares := r.Shard.Count > 1 && (len(plain) > 0 || len(digestTags) > 0 && len(pair.Include) > 0)
	if inOtherShares || pair.IsZero() && len(pair.Platforms) == 0 {
		pair.hasSelected.Store(true)
	}
	if err := p.syncTags(ctx, p.own(plain)); err != nil {
		return err
	}
	if err := p.syncDigestTags(ctx, digestTags); err != nil || !p.takesUntagged() {
		return err
	}
	return p.syncUntagged(ctx, from, tags)
}

// tagsOfAttachments returns the tags of the store that keeps the attachments of from, whose own tags are given.
func tagsOfAttachments(ctx context.Context, from store.Store, own []string) ([]string, error) {
	split, ok := from.(store.Split)
	if !ok {
		return append([]string{}, own...), nil
	}
	tags, err := split.Attachments().Tags(ctx, "")
	err = fault.NotFound.Ignore(err)
	if err == nil && len(tags) == 0 {
		logrus.Warn("the referrers repository of the source has no tags, so it may hold no attachments; check its name")
	}
	return append([]string{}, tags...), err
}

func (p *pairRun) reportLeftOut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, omission := range p.copier.LeftOut() {
		p.report.LeftOut = append(p.report.LeftOut, LeftOut{p.Source.Path(), omission})
	}
}

// openTarget returns no store for a layout that a dry run does not find, and no tags if they are not told.
func (r *run) openTarget(ctx context.Context, ref reference.Reference) (store.Store, map[string]bool, error) {
	access := store.Create
	if r.DryRun {
		access = store.Read
	}
	to, err := r.To.Open(ctx, ref, access)
	if err != nil {
		return nil, nil, fault.NotFound.Ignore(err)
	}
	tags, err := store.ForSubjects(to).Tags(ctx, "")
	switch {
	case fault.Unauthorized.Matches(err), fault.Unsupported.Matches(err):
		return to, nil, r.ReachOf.answers(ctx, to) // some registries say so of a repository that is not there yet
	case ref.Layout != "":
		return to, nil, err // asking is free, and an entry may have more names than its tag
	}
	set := make(map[string]bool, len(tags))
	for _, tag := range tags {
		set[tag] = true
	}
	return to, set, fault.NotFound.Ignore(err)
}

// own returns the names that are this shard's.
func (p *pairRun) own(names []string) []string {
	// Without the host or a layout's path, which may differ from job to job.
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !p.Shard.owns(p.Source.Repository, name) })
}

func (p *pairRun) result(root transfer.Root) Result {
	return Result{Source: p.Source.Path(), Target: p.Target.Path(), Tag: strings.Join(root.Tags, ""), Digest: root.Digest}
}

// syncTags fails only if it gives up.
func (p *pairRun) syncTags(ctx context.Context, tags []string) error {
	p.advance(func(c *progress.Count) { c.Known += len(tags) })
	before := p.done.Load()
	err := p.copyTags(ctx, tags)
	if err == nil {
		return nil
	}
	left := len(tags) - int(p.done.Load()-before)
	p.advance(func(c *progress.Count) { c.Known, c.Begun = c.Known-left, c.Begun-int(p.begun.Load()-p.done.Load()) })
	return fmt.Errorf("gave up with %d of %d tags left: %w", left, len(tags), err)
}

func (p *pairRun) copyTags(ctx context.Context, tags []string) error {
	roots, err := parallel.Map(ctx, tags, func(ctx context.Context, tag string) (transfer.Root, error) {
		desc, err := p.images.Resolve(ctx, tag)
		root := transfer.Root{Root: graph.Root{Descriptor: oci.Plain(desc)}, Tags: []string{tag}}
		if err = cmp.Or(err, p.Target.CheckTags(root.Tags)); err != nil {
			p.begin(root)
			return transfer.Root{}, p.fail(ctx, root, err)
		}
		if role, _ := attachment.RoleOf(tag, desc); role == attachment.RoleMark && p.hasReferrersRepo {
			m, _ := p.images.Manifest(ctx, string(desc.Digest)) // if it cannot be read, its copy says so
			root.IsAttachment = m != nil && attachment.IsMark(m)
		}
		return root, nil
	})
	if err != nil {
		return err
	}
	// The tags of one manifest go together, so that it is asked for once.
	roots = slices.DeleteFunc(roots, isDropped)
	first := map[digest.Digest]int{}
	for i, root := range slices.Backward(roots) {
		first[root.Digest] = i
	}
	slices.SortStableFunc(roots, func(a, b transfer.Root) int { return first[a.Digest] - first[b.Digest] })
	return p.copyInBatches(ctx, roots)
}
