package registry

import (
	"context"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// Untagged returns nothing: the distribution API cannot enumerate manifests.
func (r *Repository) Untagged(context.Context) ([]oci.Descriptor, error) { return nil, nil }

// UnusedBlobs returns nothing: a registry collects its own garbage.
func (r *Repository) UnusedBlobs(context.Context) ([]oci.Descriptor, error) { return nil, nil }

// DropUnused has nothing to do, as UnusedBlobs finds none.
func (r *Repository) DropUnused([]oci.Descriptor) {}

// UntaggedListings returns nothing: in a registry every listing has a tag.
func (r *Repository) UntaggedListings(context.Context) ([]store.Listing, error) { return nil, nil }

// CheckBlob implements store.Store. It does not download the blob.
func (r *Repository) CheckBlob(ctx context.Context, desc oci.Descriptor) error {
	if isEmptyBlob(desc) {
		return nil
	}
	size, err := r.StatBlob(ctx, desc.Digest)
	if err == nil && size >= 0 && size != desc.Size {
		return store.SizeMismatch(desc, size)
	}
	return err
}

// HasEntry is false: a registry keeps no entries.
func (r *Repository) HasEntry(digest.Digest) bool { return false }
