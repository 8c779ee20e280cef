package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/transfer"
)

// batchSize bounds memory, and what a sync that is killed has left untagged.
const batchSize = 128

// copyInBatches fails only if it gives up.
func (p *pairRun) copyInBatches(ctx context.Context, roots []transfer.Root) error {
	// The tags of one manifest go together, so that it is asked for once.
	first := map[digest.Digest]int{}
	for i, root := range slices.Backward(roots) {
		first[root.Digest] = i
	}
	slices.SortStableFunc(roots, func(a, b transfer.Root) int { return first[a.Digest] - first[b.Digest] })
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
	view := p.copier.NewView()
	batch, err := p.sift(ctx, batch, func(ctx context.Context, root *transfer.Root) error { return p.checkpoint.Admit(ctx, view, root.Root) })
	if err != nil {
		return err
	}
	p.tagPinned(batch)
	if batch, err = p.sift(ctx, batch, func(ctx context.Context, root *transfer.Root) error { return p.checkOwner(ctx, *root) }); err != nil {
		return err
	}
	for _, root := range batch {
		p.advance(progress.Count{Begun: len(root.Tags)})
	}

	var stopped error
	for i, copied := range p.copier.Copy(ctx, view, batch) {
		if copied.Err != nil && (ctx.Err() != nil || errors.As(copied.Err, new(givenUp))) {
			stopped = copied.Err
		} else {
			p.finish(ctx, batch[i], copied)
		}
	}
	return cmp.Or(ctx.Err(), stopped)
}

// fail finishes a root that has not reached the copier, unless its failure is a reason to give up, which it returns.
func (p *pairRun) fail(ctx context.Context, root transfer.Root, failure error) error {
	if err := cmp.Or(p.outage.Behind(ctx, failure), ctx.Err()); err != nil {
		return err
	}
	p.finishEarly(ctx, root, failure)
	return nil
}

func (p *pairRun) finishEarly(ctx context.Context, root transfer.Root, failure error) {
	p.advance(progress.Count{Begun: len(root.Tags)})
	p.finish(ctx, root, transfer.Result{Err: failure})
}

func (p *pairRun) result(root transfer.Root) Result {
	return Result{Source: p.Source.Path(), Target: p.Target.Path(), Tag: strings.Join(root.Tags, ""), Digest: root.Digest, SourceDigest: root.Named()}
}

// finish reports what has become of a root.
func (p *pairRun) finish(ctx context.Context, root transfer.Root, copied transfer.Result) {
	result := p.result(root)
	result.Status, result.Attachments, result.Bytes = p.status(copied), copied.Attachments, copied.Bytes
	if result.Status == Failed {
		result = result.failed(copied.Err)
		result.Refused = inspect.IsRefusal(copied.Err)
		if !p.NoClobber {
			p.owners.claim(Result{Source: result.Source, Tag: result.Tag}) // a failure does not hand the tag to another pair
		}
	}
	// An old image without a tag must not fail every run, if nobody has asked for it by name.
	if result.Tag == "" && !slices.ContainsFunc(p.Names, result.Answers) {
		if result.Status == Skipped {
			return
		}
		if result.Refused && !p.hasOnlyUntagged() {
			p.leaveOutRefused(ctx, root.Digest)
			return
		}
	}
	p.advance(progress.Count{Done: len(root.Tags)})
	if result.Status != Skipped {
		p.hasSelected.Store(true)
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case result.Status == Kept, result.Refused:
		p.unwanted = append(p.unwanted, root.Tags...)
	case result.Status == Failed:
		p.failed, p.failedTags = true, append(p.failedTags, root.Tags...)
	case result.Status != Unchanged && p.Target.Layout == "" && p.isBare(root):
		p.bare = append(p.bare, result.In(result.Target))
	}
	p.attachments += result.Attachments
	p.report.add(result)
	if p.Finished != nil {
		p.Finished(result)
	}
}

// hasOnlyUntagged reports whether the source is a layout whose images all lack a tag. They are then what the user means.
func (p *pairRun) hasOnlyUntagged() bool {
	return p.Source.Layout != "" && !slices.ContainsFunc(p.sourceTags, namesImage)
}

func (p *pairRun) leaveOutRefused(ctx context.Context, d digest.Digest) {
	message := fmt.Sprintf("leaving out %s, which has no tag and does not pass the gate", p.Source.At(d))
	notice.Infof(ctx, "%s", message)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.report.LeftOut = append(p.report.LeftOut, LeftOut{p.Source.Path(), transfer.Omission{Digest: d, Reason: transfer.Refused, Message: message}})
}

func (p *pairRun) status(copied transfer.Result) Status {
	switch {
	case errors.Is(copied.Err, graph.ErrNoPlatform):
		return Skipped
	case errors.Is(copied.Err, errKept):
		return Kept
	case copied.Err != nil:
		return Failed
	case len(copied.Kept) > 0:
		return Kept
	case copied.Changes == 0:
		return Unchanged
	case !p.DryRun:
		return Copied
	case len(copied.Moved) > 0:
		return Different
	case len(copied.Created) > 0, copied.IsNew:
		return Missing
	}
	return Incomplete
}
