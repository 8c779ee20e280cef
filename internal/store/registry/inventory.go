package registry

import (
	"context"
	"errors"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
)

// Inventory is empty: the distribution API cannot enumerate manifests, and a registry collects its own garbage.
func (r *Repository) Inventory() store.Inventory { return inventory{store.NoInventory, r} }

type inventory struct {
	store.Inventory
	repo *Repository
}

func (i inventory) TagsInDoubt() error {
	if doubt := i.repo.tagsInDoubt.Load(); doubt != nil {
		return *doubt
	}
	return nil
}

func (r *Repository) noteDoubt(listErr error) {
	if !errors.Is(listErr, client.ErrMayBeCut) {
		listErr = nil
	}
	r.tagsInDoubt.Store(&listErr)
}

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
