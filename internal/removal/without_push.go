package removal

import (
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

// This file is for credentials that may delete and not push. What a registry takes along cannot be put back
// then, so a request that could take something along is not sent.

// ReasonNoPush is why a due tag stays for a job that may not push.
const ReasonNoPush = "the registry may delete the manifest with it, and would not take that back from this job"

// untagProof is what is known of whether the registry keeps a manifest that loses its tags.
type untagProof int

const (
	proofNotNeeded untagProof = iota
	proofWanted
	keepsManifests
	mayTakeManifests
)

// mayUntag reports whether a tag can be removed from a manifest that has to stay.
func (e *execution) mayUntag(ctx context.Context) bool {
	return e.registry == nil || e.proof == keepsManifests || e.registry.MayPush(ctx)
}

// tryUntag finds the proof on an image that is about to go anyway, by removing its tags first.
func (e *execution) tryUntag(step []Removal) {
	i := slices.IndexFunc(step, func(r Removal) bool { return r.unheld && !r.OnlyTag && len(r.Tags) > 0 })
	if e.proof != proofWanted || i < 0 {
		return
	}
	e.proof = mayTakeManifests
	for _, tag := range step[i].Tags {
		if e.store.Untag(e.lasting, tag, step[i].Digest) != nil {
			return
		}
		e.noteGone(step[i].Digest, tag)
	}
	if there, _ := e.store.HasManifest(e.lasting, step[i].Digest); there {
		e.proof = keepsManifests
	}
}

// keepUnprovenTags settles the tags that have waited for a proof in vain.
func (e *execution) keepUnprovenTags(ctx context.Context) {
	if e.proof == proofNotNeeded || e.proof == keepsManifests {
		return
	}
	for _, u := range e.untaggings() {
		for _, tag := range u.tags {
			e.tagsKept[tag] = ReasonNoPush
			notice.Warnf(ctx, "the tag %s stays: %s", tag, ReasonNoPush)
		}
	}
}

// inSafeOrder puts the images before their attachments if those could not be put back. An image may yet have to stay.
func (e *execution) inSafeOrder(ctx context.Context, steps [][]Removal) (ordered [][]Removal) {
	isAttachment := func(r Removal) bool { return !r.isImage() }
	if e.registry == nil || !e.startsFromTags() || !slices.ContainsFunc(e.Removals, isAttachment) || e.registry.MayPush(ctx) {
		return steps
	}
	for _, isLeftOut := range []func(Removal) bool{isAttachment, Removal.isImage} {
		for _, step := range steps {
			ordered = append(ordered, slices.DeleteFunc(slices.Clone(step), isLeftOut))
		}
	}
	return ordered
}

// keepSubjectsOfHeldReferrers spares the images whose delete may take along a referrer that has to stay.
func (e *execution) keepSubjectsOfHeldReferrers(ctx context.Context) {
	if e.registry == nil || !e.store.DerivesReferrers() {
		return
	}
	isHeld := func(a graph.Attachment) bool {
		return a.Link.Tie() == attachment.BySubject && !e.planner.going.Manifests[a.Digest]
	}
	for _, r := range e.Removals {
		if !r.isNamed && !r.OnlyTag && slices.ContainsFunc(r.Attachments, isHeld) && !e.registry.MayPush(ctx) {
			const reason = "the registry may delete a referrer with it that has to stay, and would not take that back from this job"
			notice.Warnf(ctx, "%s stays: %s", r.Digest, reason)
			e.planner.protect(r.Digest, reason)
			e.reconsider(ctx)
		}
	}
}

// deleteDeniedListings takes the failure of an update of listings, and returns what is left of it.
// A listing that may not be written can still be deleted, if all that it lists is gone.
func (e *execution) deleteDeniedListings(err error) error {
	failed, ok := errors.AsType[store.FailedSubjects](err)
	if !ok {
		return err
	}
	subjects, left := slices.Collect(maps.Keys(failed)), maps.Clone(failed)
	isGone := make([]bool, len(subjects))
	_ = parallel.Limited(e.lasting, deletesAtOnce, parallel.Indexes(len(subjects)), func(ctx context.Context, i int) error {
		isGone[i] = fault.Unauthorized.Matches(failed[subjects[i]]) && e.deleteDeadListing(ctx, subjects[i])
		return nil
	})
	for i, subject := range subjects {
		if isGone[i] {
			delete(left, subject)
		}
	}
	return left.Err()
}

// deleteDeadListing leaves a listing that the plan has not seen, since only the plan knows what holds one.
func (e *execution) deleteDeadListing(ctx context.Context, subject digest.Digest) (isGone bool) {
	m, err := e.store.Manifest(ctx, oci.ReferrersTag(subject))
	if err != nil {
		return false
	}
	holders := e.planner.holders
	isSeen := slices.ContainsFunc(holders.Tags, func(tag store.Tag) bool { return tag.Role == attachment.RoleListing && tag.Digest == m.Digest })
	isAlive := func(entry oci.Descriptor) bool { return e.mayHave(entry.Digest) }
	return isSeen && holders.Disposable(m.Digest) && !slices.ContainsFunc(m.Entries, isAlive) &&
		e.store.DeleteManifest(ctx, m, store.Leave{}) == nil
}

// keepWhatCannotBeUnlisted fails the referrers that retention would take out of a listing which stays.
// Their entries would be left behind, and other clients cannot copy the subject then.
func (e *execution) keepWhatCannotBeUnlisted(ctx context.Context) {
	needsWrite := func(r Removal) bool { return r.leavesListing }
	i := slices.IndexFunc(e.Removals, needsWrite)
	if e.registry == nil || e.store.DerivesReferrers() || i < 0 || e.registry.MayPush(ctx) {
		return
	}
	// MayPush is also false in doubt, and a prune would then never work. Storing a referrer again settles it.
	denial := e.store.PutManifest(ctx, e.Removals[i].Manifest, "")
	if !fault.Unauthorized.Matches(denial) {
		return
	}
	for _, r := range e.Removals {
		if needsWrite(r) {
			e.fail(ctx, r, fmt.Errorf("it stays, since this job cannot take it out of its listing: %w", denial))
		}
	}
	e.reconsider(ctx)
}
