package graph

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// unlistGrace is how long an interrupted delete goes on to unlist what is already gone.
const unlistGrace = 10 * time.Second

// ErrStillListed reports a manifest that is gone and has kept its entry.
var ErrStillListed = errors.New("deleted, but still listed")

// Execute carries the plan out and commits it. Each layer of leaves is deleted
// and unlisted before the next, so a run that is cut short can be repeated.
func (p *Plan) Execute(ctx context.Context, s store.Store) error {
	for rest := p.Removals; len(rest) > 0; {
		end := slices.IndexFunc(rest, func(r Removal) bool { return r.height != rest[0].height })
		if end < 0 {
			end = len(rest)
		}
		if err := p.removeLayer(ctx, s, rest[:end]); err != nil {
			return err
		}
		rest = rest[end:]
	}
	changes := store.Changes{}
	maps.Copy(changes, p.staleEntries)
	for _, listing := range p.Listings {
		changes.Of(listing.Subject).Tidy = true
		for _, entry := range listing.Entries {
			changes.Remove(listing.Subject, entry.Digest)
		}
	}
	if err := s.UpdateReferrers(ctx, changes); err != nil {
		return err
	}
	s.DropUnused(p.Blobs)
	return s.Commit(ctx)
}

func (p *Plan) removeLayer(ctx context.Context, s store.Store, layer []Removal) error {
	// Leftover entries go while their subject can still lead a repeat run to them.
	stale := store.Changes{}
	for _, r := range layer {
		if p.withListings && !r.OnlyTag {
			stale.Of(r.Digest).Tidy = true
			for _, entry := range r.Stale {
				stale.Remove(r.Digest, entry.Digest)
			}
		}
	}
	if err := s.UpdateReferrers(ctx, stale); err != nil {
		return err
	}

	// What has begun runs to its end, or a manifest could be gone and still listed.
	lasting, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(unlistGrace, cancel) })()
	var mu sync.Mutex
	changes := store.Changes{}
	err := parallel.Each(ctx, layer, func(_ context.Context, r Removal) error {
		if err := p.removeOne(lasting, s, r); err != nil {
			return fmt.Errorf("manifest %s: %w", r.Digest, err)
		}
		if r.Subject != nil && !r.OnlyTag && !p.keepListings {
			mu.Lock()
			defer mu.Unlock()
			changes.Remove(r.Subject.Digest, r.Digest)
		}
		return nil
	})
	if unlistErr := s.UpdateReferrers(lasting, changes); unlistErr != nil {
		err = errors.Join(err, fmt.Errorf("%w: %w", ErrStillListed, unlistErr))
	}
	return err
}

// removeOne takes "not found" for done: a registry may delete referrers with their subject.
func (p *Plan) removeOne(ctx context.Context, s store.Store, r Removal) error {
	if !r.OnlyTag {
		return fault.NotFound.Ignore(s.DeleteManifest(ctx, r.Manifest, !p.keepListings))
	}
	err := fault.NotFound.Ignore(s.Untag(ctx, r.CosignTag))
	if fault.Unsupported.Matches(err) {
		logrus.Warnf("the tag %s stays, since its manifest has other uses: %v", r.CosignTag, err)
		return nil
	}
	return err
}
