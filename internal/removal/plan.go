// Package removal decides what may be deleted and in what order, deletes it, and
// sees to it that the rest is still there. What is held is for package held to say.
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
	store.Inventory
}

// Plan is what a delete or prune is going to remove.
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

	// survivors are attached to what goes, so that a registry may take them too.
	survivors    []backup
	keepListings bool
	// withListings takes the listing of each manifest along with it.
	withListings bool
	// staleEntries are entries of a manifest that is already gone.
	staleEntries store.Changes
	replan       func(context.Context) (*Plan, error)
}

// Removal is one manifest of a plan.
type Removal struct {
	graph.Attachment
	Reason string
	// Tags go with the manifest. They are known only if the plan looked them up.
	Tags []string
	// OnlyTag is set for the tag of an attachment whose manifest has other uses, and stays.
	OnlyTag bool

	with   digest.Digest // the subject that takes it along, if it is not due by itself
	height int           // removals that must come before it, along the longest path
}

// Kept is a manifest that stays, and what holds it.
type Kept struct {
	graph.Attachment
	Reason string
}

// IsEmpty reports whether the plan removes nothing.
func (p *Plan) IsEmpty() bool {
	return len(p.Removals)+len(p.Listings)+len(p.Blobs)+len(p.staleEntries) == 0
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
	agreed := map[string]bool{}
	for _, r := range p.Removals {
		agreed[r.name()] = true
	}
	for _, listing := range p.Listings {
		agreed[listing.Name] = true
	}
	fresh.Removals = slices.DeleteFunc(fresh.Removals, func(r Removal) bool { return !agreed[r.name()] })
	fresh.Listings = slices.DeleteFunc(fresh.Listings, func(l store.Listing) bool { return !agreed[l.Name] })
	still := oci.DigestSet(fresh.Blobs)
	fresh.Blobs = slices.DeleteFunc(p.Blobs, func(blob oci.Descriptor) bool { return !still[blob.Digest] })
	*p = *fresh
	return nil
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
