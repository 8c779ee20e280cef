package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// moveTagsAndCommit keeps other writers of a layout out, if a move depends on what its tag points to.
// A move that has begun is seen to its end, or nobody would know where the tag is.
func (r *run) moveTagsAndCommit(ctx context.Context) {
	finish := func() {
		runSteps(ctx, r, r.Tags, r.moveTag)
		r.commit(ctx)
	}
	layout, canLock := r.to[Images].(store.Lockable)
	if !canLock || !slices.ContainsFunc(r.Tags, r.needsRecheck) {
		finish()
	} else if err := layout.Frozen(ctx, finish); err != nil {
		for _, move := range r.Tags {
			r.fail(ctx, move.Step, err)
		}
		r.commit(ctx)
	}
}

func (r *run) needsRecheck(move TagMove) bool {
	return move.isAttachment() || r.opts.NoClobber && move.From == ""
}

func (r *run) moveTag(ctx context.Context, planned TagMove) error {
	start := time.Now()
	move, err := r.recheck(ctx, planned)
	if move != nil {
		move, err = r.writeTag(ctx, *move)
	}
	if move == nil {
		return err
	}
	if wait := r.to[move.Side].RivalWait(time.Since(start)); wait > 0 && move.canMerge() {
		return r.confirmMerge(ctx, *move, wait)
	}
	return nil
}

// writeTag returns the move that it has made, or nil. That is another one if a rival has written the tag between two tries.
func (r *run) writeTag(ctx context.Context, move TagMove) (*TagMove, error) {
	for tries := 1; ; tries++ {
		err := store.PutTags(ctx, r.to[move.Side], move.To, []string{move.Tag})
		if err == nil {
			r.wrote("")
			move.announce(ctx)
			return &move, nil
		}
		if !errors.Is(err, store.ErrTagMoved) || tries == maxMerges {
			return nil, err
		}
		next, err := r.recheck(ctx, move)
		if next == nil {
			return nil, err
		}
		move = *next
	}
}

// recheck looks again at a tag where another writer's change must not be lost, since
// the copy may have taken long. It returns the move that is due now, or nil.
func (r *run) recheck(ctx context.Context, move TagMove) (*TagMove, error) {
	if !r.needsRecheck(move) {
		return &move, nil
	}
	current, err := TaggedNow(ctx, r.to[move.Side], move.Tag)
	switch {
	case err != nil:
		return nil, err
	case current == move.From:
		return &move, nil
	case move.isAttachment():
		return r.moveAttachmentTag(ctx, move, current)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.taken[move.Tag] = current != move.To.Digest
	return nil, nil
}

// maxMerges bounds the looks at a tag that others keep writing. In each round, at least one of the rivals gets its layers in.
const maxMerges = 64

// confirmMerge waits until a tag of signatures holds ours and has stopped changing. A registry cannot
// compare and swap, so a job that has read the tag before our write can overwrite it.
func (r *run) confirmMerge(ctx context.Context, move TagMove, wait time.Duration) error {
	last, isBack := move.To.Digest, false
	for range maxMerges {
		if err := parallel.Sleep(ctx, wait); err != nil {
			return err
		}
		start := time.Now()
		current, err := TaggedNow(ctx, r.to[move.Side], move.Tag)
		if err != nil || current == last || current == "" { // a delete by another job is respected
			return err
		}
		// A rival may write the old content once. A cache shows it however often the tag is written.
		if isBack && current == move.From {
			notice.Warnf(ctx, "the tag %s has been written, and the registry goes on showing its old content, as a cache would", move.Tag)
			return nil
		}
		isBack = current == move.From
		again, err := r.moveAttachmentTag(ctx, move, current)
		if again != nil {
			again, err = r.writeTag(ctx, *again)
		}
		if last = current; again != nil {
			last = again.To.Digest
		}
		if err != nil {
			return err
		}
		wait = max(wait, r.to[move.Side].RivalWait(time.Since(start)))
	}
	return fmt.Errorf("the tag %s could not be confirmed, since other jobs keep writing it", move.Tag)
}
