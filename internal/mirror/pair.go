package mirror

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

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
}

func (r *run) syncPair(ctx context.Context, pair Pair) error {
	from, err := r.From.Open(ctx, pair.Source, store.Read)
	if err != nil {
		return err
	}
	defer from.Close()
	var to store.Store
	var targetTags map[string]bool
	openTarget := sync.OnceValue(func() (err error) { to, targetTags, err = r.openTarget(ctx, pair.Target); return err })
	var opening sync.WaitGroup
	defer func() {
		if opening.Wait(); to != nil {
			_ = to.Close()
		}
	}()
	if pair.Target.Layout == "" { // a layout is not made for a source that fails
		opening.Go(func() { _ = openTarget() })
	}
	tags, err := from.Tags(ctx, "")
	if err == nil {
		err = openTarget()
	}
	if err != nil {
		return err
	}
	p := &pairRun{run: r, Pair: pair, from: from, tagged: map[digest.Digest]bool{}}
	_, fromParted := from.(store.Parted)
	_, toParted := to.(store.Parted)
	p.parted = fromParted || toParted
	p.copier = graph.NewCopier(from, to, graph.CopyOptions{
		Recursive: !pair.ExcludeReferrers, Selector: pair.Selector, NoClobber: pair.NoClobber, DryRun: r.DryRun, Force: r.Force,
		SourceTags: graph.TagSet(tags), TargetTags: targetTags, Twins: r.twins[pair.Target.Registry], Progress: r.Progress,
	})
	chosen := pair.Apply(slices.DeleteFunc(slices.Clone(tags), oci.IsDigestTag))
	if len(chosen) == 0 && !pair.IsZero() {
		logrus.Infof("no tag of %s passes the filters", pair.Source.Path())
	}
	if err := p.syncTags(ctx, p.own(chosen)); err != nil {
		return err
	}
	return p.syncRest(ctx, tags)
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
		return to, nil, nil // some registries say so of a repository that is not there yet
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

func (p *pairRun) syncTags(ctx context.Context, tags []string) error {
	p.advance(func(c *progress.Count) { c.Known += len(tags) })
	roots, err := parallel.Map(ctx, tags, func(ctx context.Context, tag string) (graph.Root, error) {
		desc, err := p.from.Resolve(ctx, tag)
		root := graph.Root{Manifest: &oci.Manifest{Descriptor: oci.Plain(desc)}, Tags: []string{tag}}
		if err = cmp.Or(err, p.Target.CheckTags(root.Tags)); err != nil {
			p.drop(ctx, p.result(root).failed(err))
			return graph.Root{}, ctx.Err()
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
		p.advance(func(c *progress.Count) { c.Begun += len(batch) })
		if err := p.copy(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

// drop finishes a tag that is not going to be copied.
func (p *pairRun) drop(ctx context.Context, result Result) {
	if ctx.Err() == nil {
		p.advance(func(c *progress.Count) { c.Begun++ })
		p.finish(result)
	}
}

func (p *pairRun) pickPlatforms(ctx context.Context, roots []graph.Root) ([]graph.Root, error) {
	if len(p.Platforms) == 0 {
		return roots, nil
	}
	var picks parallel.Once[digest.Digest, *oci.Manifest]
	picked, err := parallel.Map(ctx, roots, func(ctx context.Context, root graph.Root) (graph.Root, error) {
		d := root.Manifest.Digest
		m, err := picks.Get(d, func() (*oci.Manifest, error) { return graph.PickPlatforms(ctx, p.from, d, p.Platforms) })
		if result := p.result(root); err != nil {
			p.drop(ctx, result.failed(err))
		} else if result.Status = Skipped; m == nil {
			p.drop(ctx, result)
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
			p.finish(result)
		}
	case ctx.Err() != nil:
	case len(roots) == 1:
		p.finish(p.result(roots[0]).failed(err))
	default:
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
