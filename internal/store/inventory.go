package store

import (
	"context"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
)

// Inventoried is a store that can be asked for what no tag leads to.
type Inventoried interface {
	Inventory() Inventory
}

// Inventory is what a store can enumerate besides its tags.
type Inventory interface {
	// TagsInDoubt fails if the last list of all tags may have been cut. Such a list does for reading, and proves nothing to be unused.
	TagsInDoubt() error
	// Untagged returns the manifests that the store lists without a tag.
	Untagged(ctx context.Context) ([]oci.Descriptor, error)
	// HasEntry reports whether the store lists a manifest apart from its content, which may be missing.
	HasEntry(d digest.Digest) bool
	// UntaggedListings returns the indexes of referrers that the store keeps without a tag.
	UntaggedListings(ctx context.Context) ([]Listing, error)
	// UnusedBlobs returns the blobs that no manifest uses.
	UnusedBlobs(ctx context.Context) ([]oci.Descriptor, error)
	// DropUnused removes the blobs that are still unused at Commit.
	DropUnused(blobs []oci.Descriptor)
}

// NoInventory is the Inventory of a store that can enumerate nothing but its tags.
var NoInventory Inventory = nothing{}

type nothing struct{}

func (nothing) TagsInDoubt() error                                    { return nil }
func (nothing) Untagged(context.Context) ([]oci.Descriptor, error)    { return nil, nil }
func (nothing) HasEntry(digest.Digest) bool                           { return false }
func (nothing) UntaggedListings(context.Context) ([]Listing, error)   { return nil, nil }
func (nothing) UnusedBlobs(context.Context) ([]oci.Descriptor, error) { return nil, nil }
func (nothing) DropUnused([]oci.Descriptor)                           {}
