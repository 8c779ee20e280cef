package held

import (
	"context"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/store"
)

// DisposableListings reads all of s, and returns a test for whether a superseded listing can be deleted.
func DisposableListings(ctx context.Context, s store.Store) (func(listing digest.Digest) bool, error) {
	h, err := Find(ctx, s)
	if err != nil {
		return nil, err
	}
	return h.Disposable, nil
}

// DisposableListingsCheaply is DisposableListings for the clean-up after a write. It
// sends few requests, and its test is false for every listing if those are not enough.
func DisposableListingsCheaply(ctx context.Context, s store.Store) (func(listing digest.Digest) bool, error) {
	return FindCheaply(ctx, s), nil
}
