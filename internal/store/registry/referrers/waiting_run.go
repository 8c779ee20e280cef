package referrers

import (
	"context"
	"fmt"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/parallel"
)

// applyByWaiting is the protocol without own tags. It stops early if it finds that they are in use.
func (r *run) applyByWaiting(ctx context.Context) error {
	deadline := time.Now().Add(giveUpAfter + maxSettleWaits*r.minWait)
	for looks := 0; looks < minReads || time.Now().Before(deadline); looks++ {
		settled, err := r.step(ctx)
		r.ownTags = err == nil && r.findsOwnTags(ctx, settled)
		if r.ownTags {
			return nil
		}
		if err == nil && settled {
			// An entry that we put back may have been deleted as we did so.
			var dropped bool
			dropped, err = r.view.verify(ctx, r.isReferrer, r.view.restoredEntries())
			if err == nil && !dropped {
				return nil
			}
		}
		if len(r.superseded) > len(r.written) {
			go r.tag.Disposable(ctx) // so that the answer comes while we wait
		}
		if err := r.waitForNextStep(ctx, r.pause(), err); err != nil {
			return err
		}
	}
	return fmt.Errorf("%w: other writers kept changing it for %s", ErrUnconfirmed, giveUpAfter)
}

// waitForNextStep sleeps for pause, or backs off after a failure. It returns a failure that should not be retried.
func (r *run) waitForNextStep(ctx context.Context, pause time.Duration, failure error) (err error) {
	if failure == nil {
		r.failures = 0
	} else if pause, err = r.recover(ctx, failure); err != nil {
		return err
	}
	return parallel.Sleep(ctx, pause)
}

// step reads the tag and, if it is incomplete and it is our turn, writes it.
func (r *run) step(ctx context.Context) (settled bool, err error) {
	missing, settled, err := r.readAndWrite(ctx)
	if err != nil || len(missing) == 0 {
		return settled, err
	}
	// The missing entries were either overwritten or deleted. Their manifests show which.
	_, err = r.view.verify(ctx, r.isReferrer, missing)
	return false, err
}

func (r *run) readAndWrite(ctx context.Context) (unverified []digest.Digest, settled bool, err error) {
	ctx, release, err := r.tag.Reserve(ctx)
	if err != nil {
		return nil, false, err
	}
	defer release()
	start := time.Now()
	if err := r.read(ctx); err != nil {
		return nil, false, err
	}
	index := r.last
	r.observe(2 * time.Since(start))
	r.reads.record(time.Since(start))
	if index.Digest == "" && r.view.isIdle() {
		return nil, true, nil // only asked to tidy, and there is no tag
	}
	if r.stability.isComplete() {
		return nil, r.stability.settled(start, r.wait()), nil
	}
	if time.Now().Before(r.writeAfter) {
		return nil, false, nil
	}
	unverified = r.view.unverified(index)
	if len(unverified) > 0 {
		return unverified, false, nil
	}
	err = r.write(ctx, index)
	if err == nil {
		r.observe(time.Since(start))
		r.longestGap = max(r.longestGap, time.Since(start))
	}
	return nil, false, err
}

// findsOwnTags reports whether the index or, once we have nothing to write, the list of tags shows any.
func (r *run) findsOwnTags(ctx context.Context, settled bool) bool {
	if r.noTagList || r.last.OwnTags {
		return !r.noTagList
	}
	if r.tagsSeen || !settled && !r.stability.isComplete() {
		return false
	}
	r.tagsSeen = true
	names, _ := r.tag.Own().List(ctx) // a registry may refuse to list its tags
	return len(names) > 0
}

// pause is the time until the next read.
func (r *run) pause() time.Duration {
	wait := r.wait()
	if !r.stability.isComplete() {
		return min(wait/4, time.Until(r.writeAfter))
	}
	left := time.Until(r.stability.stableAt(wait))
	if r.conflicts > 0 {
		return min(left, wait/2)
	}
	return left
}
