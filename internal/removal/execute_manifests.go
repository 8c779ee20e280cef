package removal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// ErrStillListed reports a manifest that is gone and has kept its entry.
var ErrStillListed = errors.New("deleted, but still listed")

// removeAll looks at the tags before each step. It fails only if it cannot go on.
func (e *execution) removeAll(ctx context.Context) error {
	size := max(1, len(e.Removals))
	if e.watch != nil {
		size = e.watch.stepSize()
	}
	marks := slices.DeleteFunc(slices.Clone(e.Removals), func(r Removal) bool { return !r.isMark })
	steps := inSteps(slices.DeleteFunc(slices.Clone(e.Removals), func(r Removal) bool { return r.isMark }), size)
	// Planning may have taken long, so the first look is at every tag.
	if e.watch != nil && e.takesImages() && !e.watch.isSmall() {
		if err := e.look(ctx, e.watch.userTags()); err != nil {
			return err
		}
	}
	for _, step := range steps {
		// Listings go before the look, since editing one takes a while.
		e.dropListings(ctx, e.dueIn(step))
		if len(e.dueIn(step)) == 0 {
			continue
		}
		if err := e.lookBefore(ctx, step); err != nil {
			return err
		}
		if err := e.removeStep(ctx, e.dueIn(step)); err != nil {
			return err
		}
	}
	// Without its mark, an attachment that has stayed would pass for an orphan.
	if len(marks) == 0 || slices.ContainsFunc(e.Removals, func(r Removal) bool { return !r.isMark && !e.fates[r.name()].isGone() }) {
		return nil
	}
	return e.removeStep(ctx, marks)
}

func (e *execution) dueIn(step []Removal) []Removal {
	return slices.DeleteFunc(slices.Clone(step), func(r Removal) bool { return !e.isDue(r) })
}

func (e *execution) removeStep(ctx context.Context, step []Removal) error {
	var atRisk []store.Backup
	if e.registry != nil {
		var err error
		if atRisk, err = stillThere(ctx, e.store, e.planner.survivors(step)); err != nil {
			return err
		}
	}
	errs := make([]error, len(step))
	stopped := parallel.Limited(ctx, deletesAtOnce, parallel.Indexes(len(step)), func(_ context.Context, i int) error {
		errs[i] = e.removeOne(step[i])
		return nil
	})
	if slices.ContainsFunc(step, func(r Removal) bool { return e.fates[r.name()] != vanished }) {
		e.failures.addLoss(guard(ctx, e.store, atRisk, !e.keepListings, nil))
	}
	for i, r := range step {
		if errs[i] != nil {
			e.fail(ctx, r, errs[i])
		} else if r.isImage() {
			e.failures.inARow = 0
		}
	}
	if errors.Join(errs...) != nil {
		e.reconsider(ctx)
	}
	return cmp.Or(stopped, e.failures.outage())
}

// removeOne takes "not found" for done: another job may have been first.
func (e *execution) removeOne(r Removal) error {
	var err error
	if r.OnlyTag {
		err = e.store.Untag(e.lasting, r.Link.Tag, r.Digest)
	} else {
		err = e.store.DeleteManifest(e.lasting, r.toDelete(), !e.keepListings)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	switch {
	case err == nil:
		e.fates[r.name()] = deleted
	case fault.NotFound.Matches(err):
		e.fates[r.name()] = vanished
	case errors.Is(err, store.ErrTagMoved):
		e.fates[r.name()] = leftAlone
		return nil
	case errors.Is(err, store.ErrLeftToRegistry) && len(r.Tags) == 0 && !r.isNamed:
		notice.Infof(e.lasting, "the registry does not delete manifests that have no tag, and is expected to collect them by itself")
		e.fates[r.name()], e.spared[r.Digest] = leftAlone, "the registry collects it by itself"
	case r.OnlyTag && fault.Unsupported.Matches(err):
		notice.Warnf(e.lasting, "the tag %s stays, since its manifest has other uses: %v", r.Link.Tag, err)
		e.fates[r.name()] = leftAlone
	default:
		return err
	}
	if e.fates[r.name()].isGone() {
		e.noteGone(r.Digest, r.Tags...)
	}
	if subject := r.RefersTo(); subject != nil && !r.OnlyTag && !e.keepListings {
		e.unlist.Remove(subject.Digest, r.Digest)
	}
	return nil
}

// noteGone lets the next look tell if these tags are still there, or are there again.
func (e *execution) noteGone(d digest.Digest, tags ...string) {
	for _, tag := range tags {
		if !e.moved[tag] {
			e.tagsGone[tag] = d
			e.watch.forget(tag)
		}
	}
}

// dropListings removes the listings of the subjects in a step. A subject stays if that fails.
func (e *execution) dropListings(ctx context.Context, step []Removal) {
	isGone := make([]bool, len(step))
	var subjects []digest.Digest
	for _, r := range step {
		subjects = append(subjects, r.Digest)
	}
	e.keepWhatIsBack(ctx, subjects)
	_ = parallel.Limited(ctx, deletesAtOnce, parallel.Indexes(len(step)), func(ctx context.Context, i int) error {
		isGone[i] = e.deleteWholeListing(ctx, step[i]) // the rest is edited
		return nil
	})
	due := store.Changes{}
	for i, r := range step {
		if isGone[i] {
			delete(e.unlist, r.Digest)
		} else if e.withListings && !r.OnlyTag {
			e.dropListing(r.Digest, staleEntries(r.Node))
			due[r.Digest] = e.unlist[r.Digest]
		}
	}
	err := e.store.UpdateReferrers(ctx, due)
	bySubject, isBySubject := errors.AsType[store.FailedSubjects](err)
	for _, r := range step {
		switch {
		case due[r.Digest] == nil || r.OnlyTag || ctx.Err() != nil:
		case bySubject[r.Digest] != nil:
			e.fail(ctx, r, bySubject[r.Digest])
		case err != nil && !isBySubject:
			e.fail(ctx, r, err)
		default:
			delete(e.unlist, r.Digest)
			e.dropped[r.Digest] = true
		}
	}
	if err != nil && ctx.Err() == nil {
		e.reconsider(ctx)
	}
}

// keepWhatIsBack leaves the entry of a deleted referrer that another job has pushed again. That job has found it listed, or has listed it.
func (e *execution) keepWhatIsBack(ctx context.Context, subjects []digest.Digest) {
	if e.registry == nil || e.store.DerivesReferrers() {
		return
	}
	var referrers []digest.Digest
	for _, subject := range subjects {
		if change := e.unlist[subject]; change != nil {
			referrers = append(referrers, slices.DeleteFunc(slices.Clone(change.Remove), func(d digest.Digest) bool { return !e.fates[string(d)].isGone() })...)
		}
	}
	for i, there := range parallel.Try(referrers, func(d digest.Digest) (bool, error) { return e.store.HasManifest(ctx, d) }) {
		e.isBack[referrers[i]] = there.Value
	}
	for _, subject := range subjects {
		if change := e.unlist[subject]; change != nil {
			change.Remove = slices.DeleteFunc(change.Remove, func(d digest.Digest) bool { return e.isBack[d] })
		}
	}
}

// deleteWholeListing deletes the listing of a subject that has lost all its referrers, and
// reports whether the subject now has none. If not, the listing has to be edited.
func (e *execution) deleteWholeListing(ctx context.Context, r Removal) (isGone bool) {
	listing, isWhole := e.wholeListings[r.Digest]
	stays := func(a graph.Attachment) bool { return !e.fates[string(a.Digest)].isGone() || e.isBack[a.Digest] }
	if !isWhole || r.OnlyTag || e.registry == nil || slices.ContainsFunc(r.Attachments, stays) {
		return false
	}
	if listing == "" {
		return true
	}
	m, err := e.store.Manifest(ctx, oci.ReferrersTag(r.Digest))
	return err == nil && m.Digest == listing && e.store.DeleteManifest(ctx, m, false) == nil
}

func (e *execution) dropListing(subject digest.Digest, entries []oci.Descriptor) {
	e.unlist.Of(subject).Tidy = true
	for _, entry := range entries {
		e.unlist.Remove(subject, entry.Digest)
	}
}

// staleEntries returns the entries in the listing of n that are gone or are not its referrers.
func staleEntries(n *graph.Node) (entries []oci.Descriptor) {
	for _, a := range n.Stale {
		if a.Link.Tie() == attachment.BySubject {
			entries = append(entries, a.Link.Descriptor)
		}
	}
	return entries
}

// updateListings takes out the entries of what has gone. If all has gone that could, the plan's own listings go too.
func (e *execution) updateListings(isComplete bool) {
	e.keepWhatIsBack(e.lasting, slices.Collect(maps.Keys(e.unlist)))
	planned := byDigest(e.Removals)
	stays := func(entry oci.Descriptor) bool {
		return planned[entry.Digest].Node != nil && !e.fates[string(entry.Digest)].isGone() || e.isBack[entry.Digest]
	}
	var dropping []digest.Digest
	for _, listing := range e.Listings {
		if isComplete && !e.dropped[listing.Subject] && !slices.ContainsFunc(listing.Entries, stays) {
			e.dropListing(listing.Subject, listing.Entries)
			dropping = append(dropping, listing.Subject)
		}
	}
	if err := e.store.UpdateReferrers(e.lasting, e.unlist); err != nil {
		e.failures.addLoss(fmt.Errorf("%w: %w", ErrStillListed, err))
		return
	}
	for _, subject := range dropping {
		e.dropped[subject] = true
	}
}
