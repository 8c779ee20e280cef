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
)

const (
	// batchSize bounds memory, and what a sync that is killed has left untagged.
	batchSize = 128
	// aloneAtOnce is how many roots of a failed batch are tried on their own at a time.
	aloneAtOnce = 16
)

// pairRun is the state of one pair.
type pairRun struct {
	*run
	Pair
	from   store.Source
	copier *graph.Copier
	// parted says that a side keeps its attachments in another repository, along with those of other images.
	parted bool
	// tagged holds the digests that the tags so far name.
	tagged map[digest.Digest]bool
	// leftOut holds the tags that were kept or have failed. The lock of the run guards it.
	leftOut []string
	outage  outage
	// Of this pair's tags:
	begun, done atomic.Int64
}

func (r *run) syncPair(ctx context.Context, pair Pair) error {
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
		if opening.Wait(); to != nil {
			_ = to.Close()
		}
	}()
	if pair.Target.Layout == "" { // a layout is not made for a source that fails
		opening.Go(func() { _ = openTarget() })
	}
	var tags []string
	err = r.dead.try(pair.Source, func() (err error) { tags, err = from.Tags(ctx, ""); return err })
	var untagged []oci.Descriptor
	if err == nil {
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
	p := &pairRun{run: r, Pair: pair, from: from, tagged: map[digest.Digest]bool{}}
	if p.outage.reachOf, p.outage.from, p.outage.to = r.ReachOf, from, to; len(tags) > 0 {
		p.outage.lastTag = tags[len(tags)-1]
	}
	joined, fromParted := from.(store.Split)
	if fromParted {
		warnIfAbsent(ctx, joined.Attachments())
	}
	_, toParted := to.(store.Split)
	p.parted = fromParted || toParted
	p.copier = graph.NewCopier(from, to, graph.CopyOptions{
		Recursive: !pair.ExcludeReferrers, Selector: pair.Selector, NoClobber: pair.NoClobber, DryRun: r.DryRun, Force: r.Force,
		OwnTagsSuffice: r.OwnTags,
		SourceTags:     graph.TagSet(tags), TargetTags: targetTags, Twins: r.twins[pair.Target.Registry], Progress: r.Progress,
	})
	chosen := pair.Apply(slices.DeleteFunc(slices.Clone(tags), attachment.IsDigestTag))
	if len(chosen) == 0 && !pair.IsZero() {
		logrus.Infof("no tag of %s passes the filters", pair.Source.Path())
	}
	if err := p.syncTags(ctx, p.own(chosen)); err != nil {
		return err
	}
	return p.syncRest(ctx, tags, untagged)
}

// warnIfAbsent is for a referrers repository, which may be mistyped, or only not be used yet.
func warnIfAbsent(ctx context.Context, attachments store.Store) {
	if tags, err := attachments.Tags(ctx, ""); fault.NotFound.Ignore(err) == nil && len(tags) == 0 {
		logrus.Warn("the referrers repository of the source has no tags, so it may hold no attachments; check its name")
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
	tags, err := to.Tags(ctx, "")
	switch {
	case fault.Unauthorized.Matches(err), fault.Unsupported.Matches(err):
		return to, nil, r.ReachOf.answers(ctx, to) // some registries say so of a repository that is not there yet
	case ref.Layout != "":
		return to, nil, err // asking is free, and an entry may have more names than its tag
	}
	return to, graph.TagSet(tags), fault.NotFound.Ignore(err)
}

// own returns the names that are this shard's.
func (p *pairRun) own(names []string) []string {
	// Without the host or a layout's path, which may differ from job to job.
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !p.Shard.owns(p.Source.Repository, name) })
}

func (p *pairRun) result(root graph.Root) Result {
	return Result{Source: p.Source.Path(), Target: p.Target.Path(), Tag: strings.Join(root.Tags, ""), Digest: root.Manifest.Digest}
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
	roots, err := parallel.Map(ctx, tags, func(ctx context.Context, tag string) (graph.Root, error) {
		desc, err := p.from.Resolve(ctx, tag)
		root := graph.Root{Manifest: &oci.Manifest{Descriptor: oci.Plain(desc)}, Tags: []string{tag}}
		if err = cmp.Or(err, p.Target.CheckTags(root.Tags)); err != nil {
			p.begin(1)
			return graph.Root{}, p.fail(ctx, root, err)
		}
		return root, nil
	})
	if err != nil {
		return err
	}
	// The tags of one manifest go together, so that it is asked for once.
	roots = slices.DeleteFunc(roots, func(root graph.Root) bool { return root.Manifest == nil })
	first := map[digest.Digest]int{}
	for i, root := range slices.Backward(roots) {
		first[root.Manifest.Digest], p.tagged[root.Manifest.Digest] = i, true
	}
	slices.SortStableFunc(roots, func(a, b graph.Root) int { return first[a.Manifest.Digest] - first[b.Manifest.Digest] })
	for batch := range slices.Chunk(roots, batchSize) {
		if batch, err = p.pickPlatforms(ctx, batch); err != nil {
			return err
		}
		p.begin(len(batch))
		if err := p.copy(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

func (p *pairRun) begin(tags int) {
	p.begun.Add(int64(tags))
	p.advance(func(c *progress.Count) { c.Begun += tags })
}

func (p *pairRun) finish(result Result) {
	if p.done.Add(1); result.Tag != "" && (result.Status == Kept || result.Status == Failed) {
		p.mu.Lock()
		p.leftOut = append(p.leftOut, result.Tag)
		p.mu.Unlock()
	}
	p.run.finish(result)
}

// fail finishes a root with its failure, unless that is a reason to give up, which it returns.
func (p *pairRun) fail(ctx context.Context, root graph.Root, failure error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if err := cmp.Or(p.outage.behind(ctx, failure), ctx.Err()); err != nil {
		return err
	}
	p.finish(p.result(root).failed(failure))
	return nil
}

func (p *pairRun) pickPlatforms(ctx context.Context, roots []graph.Root) ([]graph.Root, error) {
	if len(p.Platforms) == 0 {
		return roots, nil
	}
	var picks parallel.Once[digest.Digest, *oci.Manifest]
	picked, err := parallel.Map(ctx, roots, func(ctx context.Context, root graph.Root) (graph.Root, error) {
		d := root.Manifest.Digest
		m, err := picks.Get(d, func() (*oci.Manifest, error) { return graph.PickPlatforms(ctx, p.from, d, p.Platforms) })
		if m != nil && m.Digest != d && !p.ExcludeReferrers {
			p.narrowingNotice.Do(func() {
				logrus.Info("a tag that is narrowed to these platforms gets another digest, so what is attached to its index does not come along; " +
					"nor, for a single platform, do build attestations that only the index lists")
			})
		}
		if result := p.result(root); err != nil {
			p.begin(1)
			return graph.Root{}, p.fail(ctx, root, err)
		} else if result.Status = Skipped; m == nil {
			p.begin(1)
			p.finish(result)
		}
		return graph.Root{Manifest: m, Tags: root.Tags}, ctx.Err()
	})
	return slices.DeleteFunc(picked, func(root graph.Root) bool { return root.Manifest == nil }), err
}

// copy takes the roots in one walk. If that fails, it takes each on its own, to find which are at fault.
func (p *pairRun) copy(ctx context.Context, roots []graph.Root) error {
	copied, err := p.copier.Copy(ctx, roots)
	switch {
	case err == nil:
		for i, root := range roots {
			result := p.result(root)
			result.Status, result.Attachments, result.Bytes = p.status(copied[i]), copied[i].Attachments, copied[i].Bytes
			if p.finish(result); result.Status == Copied {
				p.outage.wrote()
			}
		}
	case ctx.Err() != nil:
	case len(roots) == 1:
		return p.fail(ctx, roots[0], err)
	default:
		if cause := p.outage.behind(ctx, err); cause != nil {
			return cause
		}
		logrus.Debugf("taking %d tags one by one: %v", len(roots), err)
		return parallel.Limited(ctx, aloneAtOnce, roots, func(ctx context.Context, root graph.Root) error { return p.copy(ctx, []graph.Root{root}) })
	}
	return ctx.Err()
}

func (p *pairRun) status(copied graph.Copied) Status {
	switch {
	case len(copied.Kept) > 0:
		return Kept
	case copied.Changes == 0:
		return Unchanged
	case !p.DryRun:
		return Copied
	case len(copied.Moved) > 0:
		return Different
	case len(copied.Created) > 0:
		return Missing
	}
	return Incomplete
}
