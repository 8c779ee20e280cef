package registry

import (
	"context"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// Referrers implements store.Store.
func (r *Repository) Referrers(ctx context.Context, subject digest.Digest, artifactType string) ([]oci.Descriptor, error) {
	return r.lists.Read(ctx, subject, artifactType)
}

// DerivesReferrers implements store.Store.
func (r *Repository) DerivesReferrers() bool { return r.lists.FoundAPI() }

// ListingState implements store.Store.
func (r *Repository) ListingState(referrer digest.Digest) store.ListingState {
	return r.lists.ListingState(referrer)
}

// UpdateReferrers implements store.Store.
func (r *Repository) UpdateReferrers(ctx context.Context, changes store.Changes) error {
	return r.lists.Update(ctx, changes)
}

// HasReferrersAPI reports whether referrers are kept by the registry.
func (r *Repository) HasReferrersAPI(ctx context.Context) (bool, error) { return r.lists.HasAPI(ctx) }

// referrerManifests implements referrers.Manifests.
type referrerManifests struct{ repo *Repository }

func (r referrerManifests) Has(ctx context.Context, d digest.Digest) (bool, error) {
	return r.repo.HasManifest(ctx, d)
}

func (r referrerManifests) Put(ctx context.Context, m *oci.Manifest) error {
	return r.repo.PutManifest(ctx, m, "")
}

func (r referrerManifests) Delete(ctx context.Context, d digest.Digest) error {
	return r.repo.deleteReference(ctx, string(d))
}

func (r referrerManifests) Throwaway(ctx context.Context, subject oci.Descriptor) (*oci.Manifest, error) {
	return r.repo.prepareThrowaway(ctx, &subject)
}
