package removal

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// unlistGrace is how long an interrupted delete goes on to unlist what is already gone.
const unlistGrace = 10 * time.Second

// deletesAtOnce is below the limit for a host. distribution reads every tag for each
// delete, so in a large repository more at once would only run into the stall timeout.
const deletesAtOnce = 16

// ErrStillListed reports a manifest that is gone and has kept its entry.
var ErrStillListed = errors.New("deleted, but still listed")

// Execute carries the plan out and commits it. Attachments go first, then their
// listing, then their subject. So each listing is written once, and after an
// interrupt the next run still finds the rest. If the store refuses to delete
// a subject, its attachments are put back.
func (p *Plan) Execute(ctx context.Context, s Store) error {
	if p.tagsSeen != nil {
		return p.executeTags(ctx, s)
	}
	if _, err := p.remove(ctx, s); err != nil {
		return err
	}
	s.Inventory().DropUnused(p.Blobs)
	return s.Commit(ctx)
}

// remove deletes the manifests and listings of the plan, and reports whether an index may be among those that went.
func (p *Plan) remove(ctx context.Context, s Store) (deletedIndex bool, _ error) {
	// What has begun runs to its end, or a manifest could be gone and still listed.
	lasting, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(unlistGrace, cancel) })()

	e := &execution{Plan: p, store: s, lasting: lasting, unlist: store.Changes{}, dropped: map[digest.Digest]bool{}, spared: map[digest.Digest]bool{}}
	maps.Copy(e.unlist, p.staleEntries)
	var err error
	for rest := p.Removals; len(rest) > 0 && err == nil; {
		end := slices.IndexFunc(rest, func(r Removal) bool { return r.height != rest[0].height })
		if end < 0 {
			end = len(rest)
		}
		err, rest = e.removeLayer(ctx, rest[:end]), rest[end:]
	}
	if err == nil {
		for _, listing := range p.Listings {
			if !e.dropped[listing.Subject] {
				e.dropListing(listing.Subject, listing.Entries)
			}
		}
	}
	if (err != nil || len(e.spared) > 0) && ctx.Err() == nil {
		err = errors.Join(err, e.rollBack(ctx))
		e.moveSparedToKept()
	}
	err = errors.Join(err, guard(ctx, s, p.survivors, !p.keepListings))
	if unlistErr := s.UpdateReferrers(lasting, e.unlist); unlistErr != nil {
		err = errors.Join(err, fmt.Errorf("%w: %w", ErrStillListed, unlistErr))
	}
	return e.deletedIndex.Load(), err
}

type execution struct {
	*Plan
	store   Store
	lasting context.Context
	dropped map[digest.Digest]bool // the subjects whose listing is dealt with

	deletedIndex atomic.Bool

	mu     sync.Mutex
	unlist store.Changes // what is gone and still listed
	// spared holds the manifests that the registry has turned out to need, and their children.
	spared map[digest.Digest]bool
}

func (e *execution) dropListing(subject digest.Digest, entries []oci.Descriptor) {
	e.unlist.Of(subject).Tidy = true
	for _, entry := range entries {
		e.unlist.Remove(subject, entry.Digest)
	}
}

// staleEntries returns the entries in the listing of n that are gone or are not its referrers.
func staleEntries(n *graph.Node) (entries []oci.Descriptor) {
	for _, a := range n.Stale {
		if a.Link.Tie() == attachment.BySubject {
			entries = append(entries, a.Link.Descriptor)
		}
	}
	return entries
}

func (e *execution) removeLayer(ctx context.Context, layer []Removal) error {
	layer = slices.DeleteFunc(slices.Clone(layer), func(r Removal) bool {
		if e.spared[r.Digest] && !r.OnlyTag {
			e.spare(r)
			return true
		}
		return false
	})
	gone := make([]bool, len(layer))
	err := parallel.Limited(ctx, deletesAtOnce, parallel.Indexes(len(layer)), func(ctx context.Context, i int) error {
		gone[i] = e.deleteWholeListing(ctx, layer[i])
		return nil
	})
	if err != nil {
		return err
	}
	due := store.Changes{}
	for i, r := range layer {
		if gone[i] {
			delete(e.unlist, r.Digest)
		} else if e.withListings && !r.OnlyTag {
			e.dropListing(r.Digest, staleEntries(r.Node))
			due[r.Digest] = e.unlist[r.Digest]
		}
	}
	if err := e.store.UpdateReferrers(ctx, due); err != nil {
		return err
	}
	for subject := range due {
		delete(e.unlist, subject)
		e.dropped[subject] = true
	}
	return parallel.Limited(ctx, deletesAtOnce, layer, func(_ context.Context, r Removal) error {
		err := e.removeOne(e.lasting, e.store, r)
		if r.unheld && errors.Is(err, store.ErrDeleteWhileListed) {
			return e.untagInstead(ctx, r, err)
		}
		if r.toDelete().IsIndex() && !fault.Unsupported.Matches(err) && !fault.Unauthorized.Matches(err) {
			e.deletedIndex.Store(true)
		}
		if err != nil {
			return fmt.Errorf("manifest %s: %w", store.Backup{Manifest: r.toDelete(), Tags: r.Tags}, err)
		}
		if subject := r.RefersTo(); subject != nil && !r.OnlyTag && !e.keepListings {
			e.mu.Lock()
			defer e.mu.Unlock()
			e.unlist.Remove(subject.Digest, r.Digest)
		}
		return nil
	})
}

// deleteWholeListing deletes the listing of a subject that loses all its referrers, and
// reports whether the subject now has none. If not, the listing has to be edited.
func (e *execution) deleteWholeListing(ctx context.Context, r Removal) (gone bool) {
	listing, isWhole := e.wholeListings[r.Digest]
	if _, isRemote := e.store.(remote); !isWhole || !isRemote || listing == "" {
		return isWhole && isRemote
	}
	m, err := e.store.Manifest(ctx, oci.ReferrersTag(r.Digest))
	return err == nil && m.Digest == listing && e.store.DeleteManifest(ctx, m, false) == nil
}

// removeOne takes "not found" for done: a registry may delete referrers with their subject.
func (p *Plan) removeOne(ctx context.Context, s Store, r Removal) error {
	if !r.OnlyTag {
		return fault.NotFound.Ignore(s.DeleteManifest(ctx, r.toDelete(), !p.keepListings))
	}
	err := fault.NotFound.Ignore(s.Untag(ctx, r.Link.Tag, r.Digest))
	if fault.Unsupported.Matches(err) {
		notice.Warnf(ctx, "the tag %s stays, since its manifest has other uses: %v", r.Link.Tag, err)
		return nil
	}
	return err
}
