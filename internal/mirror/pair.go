package mirror

import (
	"context"
	"errors"
	"fmt"

	"github.com/affix-oci/affix/internal/connect"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/transfer"
)

// pairRun is the state of one pair.
type pairRun struct {
	*run
	*outcome
	from store.Store
	// images is the source without its referrers repository.
	images store.Source
	// attachmentTags holds the tags of the store that keeps the attachments of the source. It is nil unless they are listed.
	attachmentTags []string
	// hasReferrersRepo says that the target keeps its attachments in another repository.
	hasReferrersRepo bool
	checkpoint       *inspect.Checkpoint
	owners           *tagOwners
	outage           outage

	// The lock of the run guards the rest.
	// unwanted holds the tags that were kept or refused, and failedTags those that have failed otherwise.
	unwanted, failedTags []string
	attachments          int
	// tally counts this pair's tags.
	tally progress.Count
}

// ignoreUnwritten lets a dry run pass over a source that only the real run would have made.
func (r *run) ignoreUnwritten(pair Pair, err error) error {
	if r.DryRun && pair.isChained && fault.NotFound.Matches(err) {
		pair.hasSelected.Store(true)
		return nil
	}
	return err
}

func (r *run) syncPair(ctx context.Context, o *outcome, owners *tagOwners) error {
	if r.DryRun && o.isChained {
		notice.Infof(ctx, "%s is shown as it is now, without what an earlier pair would change in it", o.Source.Path())
	}
	from, release, err := r.openSource(ctx, o.Pair)
	if err != nil {
		return r.ignoreUnwritten(o.Pair, err)
	}
	defer release()
	p := &pairRun{run: r, outcome: o, from: from, images: store.ForSubjects(from), owners: owners, outage: outage{reachOf: r.ReachOf}}
	p.checkpoint = &inspect.Checkpoint{Gate: o.Gate, Selector: o.Selector, Verifier: r.Verifier}
	if p.checkpoint.Source, err = r.Verifier.Locate(ctx, o.Source, from); err != nil {
		return err
	}

	target := p.newTarget(ctx)
	defer target.close()
	if o.Target.Layout == "" { // a layout is not made for a source that fails
		target.opening.Go(func() { _ = target.open() })
	}
	if err := p.listSource(ctx); err != nil {
		if err = r.ignoreUnwritten(o.Pair, err); o.InCatalog && (errors.Is(err, errNoTags) || connect.IsEmptied(ctx, o.Source, err)) {
			return nil
		}
		return err
	}
	if o.Target.Layout == "" {
		if err := p.useTarget(target); err != nil {
			return err
		}
	}
	err = p.copyAll(ctx, target)
	p.reportLeftOut()
	if err != nil {
		return p.giveUp(err)
	}
	if _, isSplit := from.(store.Split); isSplit && len(p.attachmentTags)+p.attachments == 0 && !o.ExcludeReferrers {
		notice.Warnf(ctx, "the referrers repository of the source has no tags, and no attachment was found in it; check its name")
	}
	return nil
}

var errNoTags = fault.NotFound.Errorf("the source has no tags")

// listSource reads the tags of the source, unless only some names are wanted.
func (p *pairRun) listSource(ctx context.Context) error {
	if p.OnlyNames {
		return nil
	}
	var tags []string
	var err error
	list := func() error { tags, err = p.images.Tags(ctx, ""); return err }
	if p.Pair.From == nil {
		err = p.dead.try(p.Source, list)
	} else { // it may be a bundle, which needs nothing from the registry in its name
		err = list()
	}
	var untagged []oci.Descriptor
	if err == nil && len(tags) == 0 {
		untagged, err = p.from.Inventory().Untagged(ctx)
	}
	// Some registries list no tags for a name that is mistyped.
	if err == nil && len(tags)+len(untagged) == 0 {
		err = errNoTags
	}
	if err != nil {
		return err
	}
	p.sourceTags, p.outage.from = tags, p.images
	if len(tags) > 0 {
		p.outage.lastTag = tags[len(tags)-1]
	}
	if split, ok := p.from.(store.Split); ok {
		tags, err = split.Attachments().Tags(ctx, "")
	}
	p.attachmentTags = append([]string{}, tags...)
	return fault.NotFound.Ignore(err)
}

// copyAll fails only if it gives up. The plain tags go first, since they lead to nearly all that the other tags name.
func (p *pairRun) copyAll(ctx context.Context, target *target) error {
	names, digestTags := p.choose(ctx)
	roots, err := p.lookUp(ctx, names)
	if err != nil {
		return err
	}
	if len(roots) == 0 && (p.OnlyNames || len(digestTags) == 0 && !p.hasSelected.Load() && !p.takesUntagged()) {
		return nil
	}
	p.announce(roots, digestTags)
	if err := p.useTarget(target); err != nil {
		return err
	}
	if err := p.copyInBatches(ctx, roots); err != nil {
		return err
	}
	if err := p.syncDigestTags(ctx, digestTags); err != nil || !p.takesUntagged() {
		return err
	}
	return p.syncUntagged(ctx)
}

// useTarget waits until the target is open, and makes the copier if there is none yet.
func (p *pairRun) useTarget(t *target) error {
	if err := t.open(); err != nil || p.copier != nil {
		return err
	}
	p.outage.to = t.store
	_, p.hasReferrersRepo = t.store.(store.Split)
	p.copier = transfer.NewCopier(p.from, t.store, transfer.Options{
		Recursive: !p.ExcludeReferrers, Selector: p.Selector, NoClobber: p.NoClobber, DryRun: p.DryRun, Scrutiny: p.Scrutiny,
		OwnTagsSuffice: p.OwnTags, SourceTags: p.attachmentTags, TargetTags: t.tags, Mounts: p.mounts[p.Target.Registry],
		Admit: p.checkpoint.Passengers(), Outage: &p.outage, IsAnothers: p.owners.hasAttachment, Progress: p.Progress,
	})
	return nil
}

// giveUp takes the tags that are left out of the count, and returns the error of the pair.
func (p *pairRun) giveUp(cause error) error {
	all, left := p.tally.Known, p.tally.Known-p.tally.Done
	p.advance(progress.Count{Known: -left, Begun: p.tally.Done - p.tally.Begun})
	if left == 0 || !errors.As(cause, new(givenUp)) {
		return cause
	}
	return fmt.Errorf("gave up with %d of %d tags left: %w", left, all, cause)
}

// advance adds to the counts of tags.
func (p *pairRun) advance(by progress.Count) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range []*progress.Count{&p.tally, &p.count} {
		c.Known, c.Begun, c.Done = c.Known+by.Known, c.Begun+by.Begun, c.Done+by.Done
	}
	if p.Counted != nil {
		p.Counted(p.count)
	}
}

func (p *pairRun) reportLeftOut() {
	if p.copier == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, omission := range p.copier.LeftOut() {
		p.report.LeftOut = append(p.report.LeftOut, LeftOut{p.Source.Path(), omission})
	}
}
