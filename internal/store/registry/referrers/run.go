package referrers

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/parallel"
)

// run is the state of one Apply.
type run struct {
	*Writer
	tag  Tag
	edit Edit
	view *view
	// disposable tells which indexes of others a write may delete, if it empties the list.
	disposable Disposable

	// ownTags is set while they are in use, and noTagList once they cannot be.
	ownTags, noTagList bool
	tagsSeen           bool          // the tags were listed since the last write
	longestGap         time.Duration // from a read to the end of its write

	last       Index         // as last read
	current    digest.Digest // what the tag pointed to when last read or written
	stability  stability
	writeAfter time.Time
	conflicts  int
	failures   int
	lostWrites int
	refusals   int
	replaced   *Index                 // what the last write went over, until the next read
	superseded map[digest.Digest]bool // index digests to delete, and whether each is unique
	written    map[digest.Digest]bool // indexes that this run wrote, which are too new for anything to depend on
}

func (w *Writer) newRun(tag Tag, edit Edit) *run {
	return &run{
		Writer: w, tag: tag, edit: edit, view: newView(edit), ownTags: edit.OwnTags,
		disposable: func(digest.Digest) bool { return false },
		superseded: map[digest.Digest]bool{}, written: map[digest.Digest]bool{},
	}
}

// confirm makes the edit, with own tags if the subject has any or the edit asks for them, and else by waiting.
func (r *run) confirm(ctx context.Context) error {
	if !r.ownTags {
		if err := r.applyByWaiting(ctx); err != nil || !r.ownTags {
			return err
		}
	}
	err := r.applyWithOwnTags(ctx)
	if !errors.Is(err, ErrNoTagList) || ctx.Err() != nil {
		return err
	}
	notice.Warnf(ctx, "cannot use own tags, so a stalled job could overwrite this referrer's entry: %v", err)
	r.ownTags, r.noTagList, r.stability = false, true, stability{}
	return r.applyByWaiting(ctx)
}

// read reads the tag, and adds its entries to the view.
func (r *run) read(ctx context.Context) error {
	index, err := r.tag.Read(ctx)
	if err != nil {
		return err
	}
	if r.replaced != nil && r.replaced.Digest == index.Digest {
		r.lostWrites++
		if r.lostWrites >= maxLostWrites {
			return fmt.Errorf("%w: the registry accepts writes to the referrers tag and does not serve them", ErrUnconfirmed)
		}
	}
	r.last, r.replaced = index, nil
	r.view.learn(index)
	changed := index.Digest != r.current
	r.current = index.Digest
	if r.view.satisfiedBy(index) {
		r.stability.sawComplete(changed)
		return nil
	}
	if r.stability.isComplete() {
		r.backOff()
	}
	r.stability = stability{}
	return nil
}

// backOff delays our next write by a random time, so that writers stop colliding. Meanwhile we keep
// reading, so that our next write includes what the others wrote.
func (r *run) backOff() {
	r.conflicts++
	r.writeAfter = time.Now().Add(r.jitter(time.Duration(min(r.conflicts, maxSpread)) * r.wait()))
}

func (r *run) write(ctx context.Context, over Index) (err error) {
	entries := r.view.merge(over)
	// The last try goes without a precondition, in case that is what is refused.
	over.Unconditional = over.Unconditional || r.refusals > 1
	var written digest.Digest
	// Deleting an index removes its tag. If the index must stay, or another client may write it again,
	// move the tag first.
	removable := len(entries) == 0 && over.Unique && (r.written[over.Digest] || r.disposable(over.Digest))
	if !removable || r.tag.Remove(ctx, over.Digest) != nil {
		if written, err = r.tag.Write(ctx, entries, over); err != nil {
			r.replaced = &over
			return err
		}
		r.superseded[written], r.written[written] = true, true
	}
	if over.Digest != "" && written != "" {
		r.superseded[over.Digest] = over.Unique
	}
	r.view.wrote(over)
	r.tagsSeen = false
	r.view.tidy = len(entries) == 0 && !removable
	r.current, r.replaced, r.refusals = written, &over, 0
	if !r.view.tidy {
		r.stability.sawComplete(true)
	}
	return nil
}

func (r *run) isReferrer(ctx context.Context, d digest.Digest) (bool, error) {
	m, err := r.tag.Referrer(ctx, d)
	if errors.Is(err, ErrUnreadable) {
		return true, nil // keep an entry that we cannot read
	}
	return m != nil, err
}

func (r *run) isDisposable(ctx context.Context, index digest.Digest) bool {
	return r.written[index] || r.tag.Disposable(ctx)(index)
}

// recover decides whether to go on after err, and how soon.
func (r *run) recover(ctx context.Context, err error) (time.Duration, error) {
	over := r.replaced
	r.replaced = nil
	if !isRefused(err) {
		retries, after := r.tag.Retryable(err)
		r.failures++
		if r.failures > retries {
			return 0, err
		}
		return after + r.jitter(ShortestWait<<min(r.failures, 5)), nil
	}
	// The write was refused. Either a listed manifest is gone, or the precondition failed, or the refusal
	// is permanent.
	dropped, checkErr := r.view.verify(ctx, r.isReferrer, digestsOf(r.view.merge(*over)))
	if checkErr != nil || dropped {
		return 0, checkErr
	}
	if index, readErr := r.tag.Read(ctx); readErr == nil && index.Digest != over.Digest {
		r.backOff()
		return 0, nil
	}
	r.refusals++
	if r.refusals > 2 {
		return 0, err
	}
	return r.jitter(r.wait()), nil
}

// cleanUp deletes the superseded indexes that this run wrote or replaced, since some registries refuse
// to delete a manifest that any index lists. It reports whether another client could have written one
// of them again. Failures only leave garbage.
func (r *run) cleanUp(ctx context.Context) (risky bool) {
	var old []digest.Digest
	for d, unique := range r.superseded {
		if d != r.current {
			old = append(old, d)
			risky = risky || !unique
		}
	}
	ctx, cancel := context.WithTimeout(ctx, cleanUpTimeout)
	defer cancel()
	err := parallel.Each(ctx, old, func(ctx context.Context, d digest.Digest) error {
		if !r.isDisposable(ctx, d) {
			return nil
		}
		return r.tag.Delete(ctx, d)
	})
	if err != nil {
		logrus.Debugf("a superseded referrers index stays: %v", err)
	}
	return risky
}
