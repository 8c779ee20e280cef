package removal

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// ErrStillListed reports a manifest that is gone and has kept its entry.
var ErrStillListed = errors.New("deleted, but still listed")

// listingEdits is what the deletes mean for the listings.
type listingEdits struct {
	// unlist holds what is gone and still listed, and dropped the subjects whose listing is dealt with.
	unlist  store.Changes
	dropped map[digest.Digest]bool
	// isBack holds the deleted referrers that another job may have pushed again.
	isBack map[digest.Digest]bool
}

func newListingEdits() listingEdits {
	return listingEdits{store.Changes{}, map[digest.Digest]bool{}, map[digest.Digest]bool{}}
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
		e.isBack[referrers[i]] = there.Value || there.Err != nil
		if there.Err != nil && ctx.Err() == nil {
			e.failures.addLoss(fmt.Errorf("%s is %w, since another job may have pushed it again: %w", referrers[i], ErrStillListed, there.Err))
		}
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
	return err == nil && m.Digest == listing && e.store.DeleteManifest(ctx, m, store.Leave{}) == nil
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
	stays := func(entry oci.Descriptor) bool {
		return e.planned[entry.Digest].Node != nil && !e.fates[string(entry.Digest)].isGone() || e.isBack[entry.Digest]
	}
	var dropping []digest.Digest
	for _, listing := range e.Listings {
		if isComplete && !e.dropped[listing.Subject] && !slices.ContainsFunc(listing.Entries, stays) {
			e.dropListing(listing.Subject, listing.Entries)
			dropping = append(dropping, listing.Subject)
		}
	}
	if err := e.deleteDeniedListings(e.store.UpdateReferrers(e.lasting, e.unlist)); err != nil {
		e.failures.addLoss(fmt.Errorf("%w: %w", ErrStillListed, err))
		return
	}
	for _, subject := range dropping {
		e.dropped[subject] = true
	}
}
