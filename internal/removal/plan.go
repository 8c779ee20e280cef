// Package removal decides what may be deleted and in what order, deletes it, and
// checks that the rest is still there. Package held has the rule for what must stay.
package removal

import (
	"cmp"
	"context"
	"slices"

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
}

// Plan is what a delete, a prune or an expiry is going to remove.
type Plan struct {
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

	// Verdicts, Untags and Bytes are set in a plan that starts from tags.
	Verdicts []Verdict
	Untags   []Untagging
	// Bytes is the size of the manifests that go, and of the blobs that only they use.
	Bytes int64

	// survivors are attached to what goes, so that a registry may take them too.
	survivors    []store.Backup
	keepListings bool
	// withListings takes the listing of each manifest along with it.
	withListings bool
	// staleEntries are entries of a manifest that is already gone.
	staleEntries store.Changes
	// tagsSeen is what the tags pointed to. It is nil unless the plan starts from tags.
	tagsSeen map[string]digest.Digest
	// wholeListings is the result of contents.wholeListings.
	wholeListings map[digest.Digest]digest.Digest
	// journals are those of interrupted runs, which this one finishes.
	journals []*oci.Manifest
	replan   func(context.Context) (*Plan, error)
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
	height int // removals that must come before it, along the longest path
}

// Kept is a manifest that stays, and what holds it.
type Kept struct {
	graph.Attachment
	Reason string
}

// IsEmpty reports whether the plan removes nothing.
func (p *Plan) IsEmpty() bool {
	return len(p.Removals)+len(p.Listings)+len(p.Blobs)+len(p.staleEntries)+len(p.Untags)+len(p.journals) == 0
}

// DueTags returns the verdicts on the tags that go.
func (p *Plan) DueTags() []Verdict {
	return slices.DeleteFunc(slices.Clone(p.Verdicts), func(v Verdict) bool { return !v.Goes })
}

// Recheck drops what would no longer be planned, for when the plan has waited for an answer.
func (p *Plan) Recheck(ctx context.Context, s Store) error {
	if err := s.Commit(ctx); err != nil { // so that reads start afresh
		return err
	}
	fresh, err := p.replan(ctx)
	if err != nil {
		return err
	}
	if p.tagsSeen == nil { // otherwise the tags were agreed to, and replan has kept to those
		fresh.limitTo(p)
	}
	*p = *fresh
	return nil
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
