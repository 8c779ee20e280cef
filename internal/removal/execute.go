package removal

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// unlistGrace is how long an interrupted delete goes on to unlist what is already gone.
const unlistGrace = 10 * time.Second

// ErrStillListed reports a manifest that is gone and has kept its entry.
var ErrStillListed = errors.New("deleted, but still listed")

// Execute carries the plan out and commits it. Leaves go first, and a listing
// goes just before its subject. So each listing is written once, and a run that
// is cut short leaves all that remains within reach of the next. A subject that
// the store will not delete gets its attachments back.
func (p *Plan) Execute(ctx context.Context, s Store) error {
	// What has begun runs to its end, or a manifest could be gone and still listed.
	lasting, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(unlistGrace, cancel) })()

	e := &execution{Plan: p, store: s, lasting: lasting, unlist: store.Changes{}, dropped: map[digest.Digest]bool{}}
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
	if err != nil && ctx.Err() == nil {
		err = errors.Join(err, e.rollBack(ctx))
	}
	err = errors.Join(err, guard(ctx, s, p.survivors, !p.keepListings))
	if unlistErr := s.UpdateReferrers(lasting, e.unlist); unlistErr != nil {
		err = errors.Join(err, fmt.Errorf("%w: %w", ErrStillListed, unlistErr))
	}
	if err != nil {
		return err
	}
	s.DropUnused(p.Blobs)
	return s.Commit(ctx)
}

type execution struct {
	*Plan
	store   Store
	lasting context.Context
	dropped map[digest.Digest]bool // the subjects whose listing is dealt with

	mu     sync.Mutex
	unlist store.Changes // what is gone and still listed
}

// rollBack puts back what went for the sake of a subject that is still there.
func (e *execution) rollBack(ctx context.Context) error {
	var backups []backup
	stays := map[digest.Digest]bool{}
	for _, r := range slices.Backward(e.Removals) {
		if r.with == "" {
			// One that cannot be asked about may well be there.
			there, err := exists(ctx, e.store, string(r.Digest))
			stays[r.Digest] = there || err != nil
		} else if stays[r.with] {
			stays[r.Digest], backups = true, append(backups, backup{Manifest: r.Manifest, tags: r.Tags})
		}
	}
	restored, err := restore(ctx, e.store, backups, !e.keepListings)
	for _, m := range restored {
		if m.Subject != nil && e.unlist[m.Subject.Digest] != nil {
			change := e.unlist[m.Subject.Digest]
			change.Remove = slices.DeleteFunc(change.Remove, func(d digest.Digest) bool { return d == m.Digest })
		}
	}
	if len(restored) > 0 {
		logrus.Infof("the delete failed, so %d attachment(s) have been put back", len(restored))
	}
	return err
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
	due := store.Changes{}
	for _, r := range layer {
		if e.withListings && !r.OnlyTag {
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
	return parallel.Each(ctx, layer, func(_ context.Context, r Removal) error {
		if err := e.removeOne(e.lasting, e.store, r); err != nil {
			return fmt.Errorf("manifest %s: %w", r.Digest, err)
		}
		if subject := r.RefersTo(); subject != nil && !r.OnlyTag && !e.keepListings {
			e.mu.Lock()
			defer e.mu.Unlock()
			e.unlist.Remove(subject.Digest, r.Digest)
		}
		return nil
	})
}

// removeOne takes "not found" for done: a registry may delete referrers with their subject.
func (p *Plan) removeOne(ctx context.Context, s Store, r Removal) error {
	if !r.OnlyTag {
		return fault.NotFound.Ignore(s.DeleteManifest(ctx, r.toDelete(), !p.keepListings))
	}
	err := fault.NotFound.Ignore(s.Untag(ctx, r.Link.Tag))
	if fault.Unsupported.Matches(err) {
		logrus.Warnf("the tag %s stays, since its manifest has other uses: %v", r.Link.Tag, err)
		return nil
	}
	return err
}
