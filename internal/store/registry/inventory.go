package registry

import (
	"context"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// Inventory is empty: the distribution API cannot enumerate manifests, and a registry collects its own garbage.
func (r *Repository) Inventory() store.Inventory { return store.NoInventory }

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
