package mirror

import (
	"cmp"
	"context"
	"slices"

	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/transfer"
)

const (
	// batchSize bounds memory, and what a sync that is killed has left untagged.
	batchSize = 128
	// aloneAtOnce is how many roots of a failed batch are tried on their own at a time.
	aloneAtOnce = 16
)

// isDropped is true of the zero root, which stands for one that has been dealt with.
func isDropped(root transfer.Root) bool { return root.Digest == "" }

func (p *pairRun) copyInBatches(ctx context.Context, roots []transfer.Root) error {
	for batch := range slices.Chunk(roots, batchSize) {
		if err := p.copyBatch(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

func (p *pairRun) copyBatch(ctx context.Context, batch []transfer.Root) error {
	if err := p.roots.Acquire(ctx, int64(len(batch))); err != nil {
		return err
	}
	defer p.roots.Release(int64(len(batch)))
	p.begin(batch...)
	view := p.copier.NewView()
	batch, err := p.pickPlatforms(ctx, batch)
	if err == nil {
		batch, err = p.admit(ctx, view, batch)
	}
	if err != nil {
		return err
	}
	return p.copy(ctx, view, batch)
}

// begin counts the tags of the roots as under way.
func (p *pairRun) begin(roots ...transfer.Root) {
	tags := 0
	for _, root := range roots {
		tags += len(root.Tags)
	}
	p.begun.Add(int64(tags))
	p.advance(func(c *progress.Count) { c.Begun += tags })
}

func (p *pairRun) finish(result Result) {
	p.done.Add(1)
	if result.Status != Skipped {
		p.hasSelected.Store(true)
	}
	p.mu.Lock()
	if result.Tag != "" && (result.Status == Kept || result.Status == Failed) {
		p.notCopied = append(p.notCopied, result.Tag)
	}
	p.failed = p.failed || result.Status == Failed && !result.Refused
	p.mu.Unlock()
	p.run.finish(result)
}

// fail finishes a root with its failure, unless that is a reason to give up, which it returns.
func (p *pairRun) fail(ctx context.Context, root transfer.Root, failure error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if err := cmp.Or(p.outage.behind(ctx, failure), ctx.Err()); err != nil {
		return err
	}
	p.finish(p.result(root).failed(failure))
	return nil
}

// copy takes the roots in one walk. If that fails, it takes each on its own, to find which are at fault.
func (p *pairRun) copy(ctx context.Context, view *graph.View, roots []transfer.Root) error {
	copied, err := p.copier.CopyFrom(ctx, view, roots)
	switch {
	case err == nil:
		for i, root := range roots {
			result := p.result(root)
			result.Status, result.Attachments, result.Bytes = p.status(copied[i]), copied[i].Attachments, copied[i].Bytes
			p.finish(result)
			if result.Status == Copied {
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
		return parallel.Limited(ctx, aloneAtOnce, roots, func(ctx context.Context, root transfer.Root) error { return p.copy(ctx, view, []transfer.Root{root}) })
	}
	return ctx.Err()
}

func (p *pairRun) status(copied transfer.Result) Status {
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
