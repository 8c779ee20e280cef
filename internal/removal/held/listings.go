package held

import (
	"context"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// A writer of a listing spends no more than this on finding out whether the old one can go.
const (
	cheapTags    = 128
	cheapIndexes = 32
)

// Disposable is true of a listing that nothing holds.
func (h *Holders) Disposable(listing digest.Digest) bool {
	return h.Why(listing, Going{}) == "" && h.Doubt(Going{}) == nil
}

// DisposableListings reads all of s, and returns a test for whether a superseded listing can be deleted.
func DisposableListings(ctx context.Context, s store.Store) (func(listing digest.Digest) bool, error) {
	h, err := Find(ctx, s, graph.Scope{})
	if err != nil {
		return nil, err
	}
	return h.Disposable, nil
}

// DisposableListingsCheaply is DisposableListings for the clean-up after a write. It
// sends few requests, and its test is false for every listing if those are not enough.
func DisposableListingsCheaply(ctx context.Context, s store.Store) (func(listing digest.Digest) bool, error) {
	none := func(digest.Digest) bool { return false }
	all, complete, err := s.QuickTags(ctx)
	if err != nil {
		return nil, err
	}
	names := slices.DeleteFunc(slices.Clone(all), attachment.IsDigestTag)
	if !complete || len(names) > cheapTags {
		return none, nil
	}
	tags, err := parallel.Map(ctx, names, func(ctx context.Context, name string) (store.Tag, error) { return store.ReadTag(ctx, s, name) })
	var h *Holders
	if err == nil {
		h, err = Find(ctx, s, graph.Scope{Tags: tags, OnlyTags: true, MaxIndexes: cheapIndexes})
	}
	if err != nil {
		return none, ctx.Err()
	}
	return func(listing digest.Digest) bool {
		return h.Disposable(listing) && !slices.Contains(all, oci.ReferrersTag(listing)) // as a mirroring tool tags it
	}, nil
}
