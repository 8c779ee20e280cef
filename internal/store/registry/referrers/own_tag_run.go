package referrers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// maxOwnTagWrites ends a run whose writes are undone again and again.
const maxOwnTagWrites = 50

// ownTagRun is the protocol with own tags, which depends on no timing.
//
// A writer finishes only on a read of the index that comes after its own tags are
// put, and that agrees with a list of tags made after its last write. Whoever
// writes last thus sees the tag of everyone who has finished before that write,
// and whoever finishes later has seen the last index. Deletes are caught in the
// same way: each entry has its tag in that list, or is asked about after the write.
type ownTagRun struct {
	*run
	own OwnTags
	// writeFirst is set until our new entries have been written. They are needed whatever the tags show.
	writeFirst bool
	writes     int
	noted      bool
}

// observation is the result of listing the tags once.
type observation struct {
	tags  tagSet
	notes []Named
	// knownBefore holds the entries that were known before the tags were listed.
	knownBefore []digest.Digest
}

// applyWithOwnTags writes the index until it agrees with the edit and with the own tags.
func (r *run) applyWithOwnTags(ctx context.Context) error {
	c := &ownTagRun{run: r, own: r.tag.Own(), writeFirst: len(r.edit.Add) > 0 && !r.view.written}
	for c.writes <= maxOwnTagWrites {
		done, err := c.step(ctx)
		if done || errors.Is(err, ErrNoTagList) {
			return err
		}
		if err := r.waitForNextStep(ctx, 0, err); err != nil {
			return err
		}
	}
	return fmt.Errorf("%w: it was undone %d times", ErrUnconfirmed, maxOwnTagWrites)
}

// step compares the tags with the index once, and writes the index if they differ.
func (c *ownTagRun) step(ctx context.Context) (done bool, err error) {
	if c.writeFirst {
		if _, err := c.writeIfDifferent(ctx); err != nil {
			return false, err
		}
		c.writeFirst = false
	}
	// Tag only after the write. A job that uses own tags just because others do must leave none if it is refused.
	if err := parallel.Each(ctx, c.edit.Untagged, c.own.Put); err != nil {
		return false, err
	}
	c.edit.Untagged = nil
	seen, err := c.look(ctx)
	if err != nil {
		return false, err
	}
	if !c.view.satisfiedBy(c.last) {
		if c.writes > 0 {
			// This pause only saves writes: another writer may well add what is missing meanwhile.
			_ = parallel.Sleep(ctx, c.jitter(time.Duration(min(c.writes, maxSpread))*ShortestWait))
		}
		if wrote, err := c.writeIfDifferent(ctx); wrote || err != nil {
			return false, err
		}
	}
	if c.updateNotes(ctx, seen) {
		// As after putting any own tag, the index has to be read once more.
		wrote, err := c.writeIfDifferent(ctx)
		return !wrote && err == nil, err
	}
	return true, nil
}

// writeIfDifferent reads the index, and writes it at once if it differs from the view.
func (c *ownTagRun) writeIfDifferent(ctx context.Context) (wrote bool, err error) {
	ctx, release, err := c.tag.Reserve(ctx)
	if err != nil {
		return false, err
	}
	defer release()
	if err := c.read(ctx); err != nil || c.view.satisfiedBy(c.last) {
		return false, err
	}
	c.writes++
	over := c.last
	over.OwnTags = true
	return true, c.write(ctx, over)
}

// look lists the tags and reads the index, and brings the view in line with both.
func (c *ownTagRun) look(ctx context.Context) (seen observation, err error) {
	seen.knownBefore = slices.Clone(c.view.order)
	var listErr error
	err = parallel.All(ctx, c.read, func(ctx context.Context) error {
		var names []string
		names, listErr = c.own.List(ctx)
		seen.tags = newTagSet(names)
		return nil
	})
	if err != nil {
		return seen, err
	}
	if listErr != nil {
		return seen, fmt.Errorf("%w: %w", ErrNoTagList, listErr)
	}
	if seen.notes, err = c.addTaggedToView(ctx, seen.tags); err != nil {
		return seen, err
	}
	if err := c.checkUntagged(ctx, seen.tags); err != nil {
		return seen, err
	}
	for _, d := range c.edit.Tagged {
		if !seen.tags.has(d) && !c.view.gone[d] {
			return seen, lacksTagOf(d)
		}
	}
	return seen, nil
}

// addTaggedToView adds the referrers that have an own tag or a note, and that the view lacks. It
// returns the notes.
func (c *ownTagRun) addTaggedToView(ctx context.Context, tags tagSet) (notes []Named, err error) {
	entries := c.view.merge(c.last)
	named, err := parallel.Map(ctx, tags.beyond(entries), c.own.Follow)
	if err != nil {
		return nil, err
	}
	// This includes a referrer that we thought deleted, if it has been attached again.
	referrers, err := readable(ctx, c.tag, unlisted(named, entries))
	for _, m := range referrers {
		c.view.revive(m.Entry())
	}
	return slices.DeleteFunc(named, func(n Named) bool { return !n.IsNote() }), err
}

// checkUntagged checks that entries without an own tag still exist, if we have written them or are about to.
func (c *ownTagRun) checkUntagged(ctx context.Context, tags tagSet) error {
	// A delete may already have written the index.
	listed, mayHaveWritten := oci.DigestSet(c.last.Entries), c.writes > 0 || c.view.written || len(c.edit.Remove) > 0
	var missing, written []digest.Digest
	for _, d := range digestsOf(c.view.merge(c.last)) {
		switch {
		case tags.has(d):
		case !listed[d]:
			missing = append(missing, d)
		case mayHaveWritten || c.view.own[d]:
			written = append(written, d)
		}
	}
	if _, err := c.view.verify(ctx, c.isReferrer, missing); err != nil {
		return err
	}
	_, err := c.view.verify(ctx, c.tag.Exists, written)
	return err
}

// updateNotes deletes the notes that are no longer needed, and puts one for entries that have neither
// a tag nor a note. It reports whether it put one. A failure is ignored, since those entries are no
// worse off than before.
func (c *ownTagRun) updateNotes(ctx context.Context, seen observation) (put bool) {
	listed, noted := oci.DigestSet(c.last.Entries), map[digest.Digest]bool{}
	needsNote := func(d digest.Digest) bool { return listed[d] && !seen.tags.has(d) }
	var spent []Named
	for _, note := range seen.notes {
		for _, d := range note.Noted {
			noted[d] = true
		}
		if !slices.ContainsFunc(note.Noted, needsNote) {
			spent = append(spent, note)
		}
	}
	err := parallel.Each(ctx, spent, c.own.Delete)
	bare := slices.DeleteFunc(seen.knownBefore, func(d digest.Digest) bool { return noted[d] || !needsNote(d) })
	put = len(bare) > 0 && len(c.edit.Add) > 0 && !c.noted
	if put {
		c.noted, err = true, errors.Join(err, c.own.PutNote(ctx, bare))
	}
	if err != nil {
		logrus.Debugf("could not keep the notes of referrers without a tag: %v", err)
	}
	return put
}
