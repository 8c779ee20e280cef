// Package removal decides what may be deleted and in what order, deletes it, and
// checks that the rest is still there. Package held has the rule for what must stay.
package removal

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// Store is what a removal works on.
type Store interface {
	store.Target
	store.Remover
	store.Inventoried
}

// remote is a store in a registry. It applies each delete at once, and may refuse it or take more.
type remote interface {
	// CheckDeletes fails if no delete can succeed.
	CheckDeletes(ctx context.Context) error
	UntagTakesNoMore(ctx context.Context) bool
	// MayPush is false if nothing could be put back.
	MayPush(ctx context.Context) bool
}

// registryOf returns nil for a layout.
func registryOf(s Store) remote {
	if wrapper, ok := s.(interface{ Unwrap() store.Store }); ok {
		return registryOf(wrapper.Unwrap())
	}
	registry, _ := s.(remote)
	return registry
}

// Plan is what a delete, a prune or an expiry is going to remove.
type Plan struct {
	// HasRun says that the plan has been carried out, as far as it could be. It then tells what has gone.
	HasRun bool
	// Removals come leaves first.
	Removals []Removal
	// Kept holds what would have gone, were it not held.
	Kept []Kept
	// Listings are indexes of referrers whose subject is gone.
	Listings []store.Listing
	Blobs    []oci.Descriptor
	// Orphans counts the attachments that lose their subject and stay.
	Orphans int
	// Breaks holds the tags whose index lists the manifest that the user named.
	Breaks []string

	// Verdicts and Bytes are set in a plan that starts from tags.
	Verdicts []Verdict
	// OthersRemove holds tags that other jobs are expected to remove meanwhile.
	OthersRemove map[string]bool
	// IsWanted, if set, is asked about a due tag just before it goes. If it says yes, the tag stays.
	IsWanted func(ctx context.Context, tag string) (bool, error)
	// Bytes is the size of the manifests that go, and of the blobs that only they use.
	Bytes int64

	// planner is asked again when something has to stay after all.
	planner      *planner
	keepListings bool
	// withListings takes the listing of each manifest along with it.
	withListings bool
	// staleEntries are entries of a manifest that is already gone.
	staleEntries store.Changes
	// tags are all tags of the store, if the plan rests on them.
	tags []store.Tag
	// contents and due are set in a plan that starts from tags. due holds what each tag that goes points to.
	contents *contents
	due      map[string]digest.Digest
	// wholeListings is the result of contents.wholeListings.
	wholeListings map[digest.Digest]digest.Digest
	// subjectsRepos are where the subject of an orphan may come back.
	subjectsRepos []SubjectsRepo
	replan        func(context.Context) (*Plan, error)
}

// Removal is one manifest of a plan.
type Removal struct {
	graph.Attachment
	Reason string
	// Tags go with the manifest. They are known only if the plan looked them up.
	Tags []string
	// OnlyTag is set for the tag of an attachment whose manifest has other uses, and stays.
	OnlyTag bool

	with digest.Digest // the subject or the index that takes it along, if it is not due by itself
	// unheld says that it is due only because a tag or an index goes. Its subject may then still hold it.
	unheld bool
	// leavesListing says that retention takes it from a listing which has other entries to keep.
	leavesListing bool
	// orphanOf is the subject whose loss makes it due.
	orphanOf digest.Digest
	// isNamed says that the user has asked for this manifest. isMark is set for a mark, which goes last.
	isNamed, isMark bool
	height          int // removals that must come before it, along the longest path
}

// Kept is a manifest that stays, and what holds it.
type Kept struct {
	graph.Attachment
	Reason string
}

// IsEmpty reports whether the plan removes nothing.
func (p *Plan) IsEmpty() bool {
	isUnfinished := p.startsFromTags() && len(p.contents.journals) > 0
	return len(p.Removals)+len(p.Listings)+len(p.Blobs)+len(p.staleEntries)+len(p.due) == 0 && !isUnfinished
}

func (p *Plan) startsFromTags() bool { return p.contents != nil }

// nothingDone makes the plan tell that nothing has gone, as after an execution that has failed at once.
func (p *Plan) nothingDone() {
	p.HasRun, p.Removals, p.Listings, p.Blobs, p.Bytes = true, nil, nil, nil, 0
}

// TagNames returns the tags that the plan has seen.
func (p *Plan) TagNames() (names []string) {
	for _, tag := range p.tags {
		names = append(names, tag.Name)
	}
	return names
}

// DueTags returns the verdicts on the tags that go.
func (p *Plan) DueTags() []Verdict {
	return slices.DeleteFunc(slices.Clone(p.Verdicts), func(v Verdict) bool { return !v.Goes })
}

// Recheck drops what would no longer be planned, for when the plan has waited for an answer or a lock.
func (p *Plan) Recheck(ctx context.Context, s Store) error {
	var fresh *Plan
	err := s.Commit(ctx) // so that reads start afresh
	if err == nil {
		fresh, err = p.replan(ctx)
	}
	if err == nil {
		err = fresh.checkNamed(p)
	}
	if err != nil {
		p.nothingDone()
		return err
	}
	if !p.startsFromTags() { // otherwise the tags were agreed to, and replan has kept to those
		fresh.limitTo(p)
	}
	fresh.OthersRemove, fresh.IsWanted = p.OthersRemove, p.IsWanted
	*p = *fresh
	return nil
}

// checkNamed fails if the manifest that the user has named has got more to lose since an earlier plan.
func (p *Plan) checkNamed(earlier *Plan) error {
	agreed := earlier.tagsAtStake()
	added := slices.DeleteFunc(p.tagsAtStake(), func(tag string) bool { return slices.Contains(agreed, tag) })
	if len(added) > 0 {
		return fmt.Errorf("nothing is deleted, since another job has just begun to use the manifest: %s", strings.Join(added, ", "))
	}
	return nil
}

func (p *Plan) tagsAtStake() []string {
	tags := slices.Clone(p.Breaks)
	for _, r := range p.Removals {
		if r.isNamed {
			tags = append(tags, r.Tags...)
		}
	}
	return tags
}

// limitTo drops all that an earlier plan did not have.
func (p *Plan) limitTo(earlier *Plan) {
	agreed := map[string]bool{}
	for _, r := range earlier.Removals {
		agreed[r.name()] = true
	}
	for _, listing := range earlier.Listings {
		agreed[listing.Name] = true
	}
	p.Removals = slices.DeleteFunc(p.Removals, func(r Removal) bool { return !agreed[r.name()] })
	p.Listings = slices.DeleteFunc(p.Listings, func(l store.Listing) bool { return !agreed[l.Name] })
	still := oci.DigestSet(p.Blobs)
	p.Blobs = slices.DeleteFunc(earlier.Blobs, func(blob oci.Descriptor) bool { return !still[blob.Digest] })
}

func (r Removal) name() string {
	if r.OnlyTag {
		return r.Link.Tag
	}
	return string(r.Digest)
}

// toDelete returns the manifest or, if that is damaged, an empty one with its digest.
func (r Removal) toDelete() *oci.Manifest {
	return cmp.Or(r.Manifest, &oci.Manifest{Descriptor: r.Descriptor})
}
