package layout

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
)

// Untagged implements store.Store.
func (l *Layout) Untagged(ctx context.Context) ([]oci.Descriptor, error) {
	snap, err := l.snapshot()
	if err != nil {
		return nil, err
	}
	return l.withoutListings(ctx, slices.DeleteFunc(slices.Clone(snap.entries), func(desc oci.Descriptor) bool {
		return isNamed(desc) || !oci.IsManifestType(desc.MediaType)
	}))
}

// HasEntry implements store.Store.
func (l *Layout) HasEntry(d digest.Digest) bool {
	snap, err := l.snapshot()
	return err == nil && snap.byDigest[d] != nil
}

// UnusedBlobs implements store.Store.
func (l *Layout) UnusedBlobs(ctx context.Context) ([]oci.Descriptor, error) {
	if l.whole != nil { // the repositories of a bundle share their blobs
		return l.whole.UnusedBlobs(ctx)
	}
	snap, err := l.snapshot()
	if err != nil {
		return nil, err
	}
	used, doubt, err := l.used(ctx, snap.entries, nil)
	if err != nil {
		return nil, err
	}
	stored, err := l.files.blobs()
	var unused []oci.Descriptor
	for _, d := range stored {
		if !used[d] {
			size, _ := l.StatBlob(ctx, d) // only for show
			unused = append(unused, oci.Descriptor{MediaType: oci.MediaTypeBytes, Digest: d, Size: size})
		}
	}
	if doubt != nil && len(unused) > 0 {
		warnBlobsStay(ctx, doubt)
		return nil, err
	}
	return unused, err
}

// DropUnused implements store.Store.
func (l *Layout) DropUnused(blobs []oci.Descriptor) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.staged.unused = append(l.staged.unused, blobs...)
}

func warnBlobsStay(ctx context.Context, doubt error) {
	notice.Warnf(ctx, "blobs that seem unused stay, since it is not known what this uses: %v", doubt)
}

// used returns every digest that the entries lead to, without entering those in
// deleted. doubt names a manifest that is missing or unreadable, and so may use any blob.
func (l *Layout) used(ctx context.Context, entries []oci.Descriptor, deleted map[digest.Digest]bool) (used map[digest.Digest]bool, doubt, err error) {
	used = map[digest.Digest]bool{}
	// Manifests that index.json or an index names must exist. Subjects and the entries of listings need not.
	needed := oci.DigestSet(entries)
	listings := map[digest.Digest]bool{}
	for _, desc := range entries {
		listing, err := l.asListing(ctx, desc)
		if err != nil {
			return nil, nil, err
		}
		listings[desc.Digest] = listing != nil
	}
	var mu sync.Mutex
	failed := map[digest.Digest]error{}
	mark := func(descs []oci.Descriptor) []oci.Descriptor {
		for _, desc := range descs {
			used[desc.Digest] = true
		}
		return descs
	}
	read := func(desc oci.Descriptor) (*oci.Manifest, error) {
		m, err := l.load(desc)
		if failure(err) != nil {
			return nil, err
		}
		if err != nil && (oci.IsManifestType(desc.MediaType) || fault.NotFound.Matches(err) && oci.MayBeManifest(desc.MediaType)) {
			mu.Lock()
			defer mu.Unlock()
			failed[desc.Digest] = err
		}
		return m, nil // an entry may be any blob
	}
	err = traverse(ctx, mark(entries), read, func(m *oci.Manifest) []oci.Descriptor {
		mark(m.Blobs())
		next := slices.Clone(m.Entries) // one of an unknown type may be a manifest after all
		for _, child := range m.Children {
			needed[child.Digest] = needed[child.Digest] || !listings[m.Digest]
		}
		if m.Subject != nil {
			next = append(next, *m.Subject)
		}
		return mark(slices.DeleteFunc(next, func(desc oci.Descriptor) bool { return deleted[desc.Digest] }))
	})
	for _, d := range slices.Sorted(maps.Keys(failed)) {
		if needed[d] || d.Validate() == nil && !fault.NotFound.Matches(failed[d]) {
			return used, failed[d], err
		}
	}
	return used, nil, err
}

// sweep removes the files that a commit made needless, unless another process
// has come to need them. It does not wait for the lock only to remove old listings.
func (l *Layout) sweep(ctx context.Context, staged staging) error {
	// Manifests go before their blobs: a manifest in place must be whole.
	var candidates, blobs []digest.Digest
	for _, m := range staged.deletes {
		candidates = append(candidates, m.Digest)
		for _, blob := range m.Blobs() {
			blobs = append(blobs, blob.Digest)
		}
	}
	for _, blob := range staged.unused {
		blobs = append(blobs, blob.Digest)
	}
	asked := len(candidates)+len(blobs)+len(staged.blobDeletes) > 0
	if !asked && len(l.superseded) == 0 {
		return nil
	}
	err := l.locks.alone(ctx, asked, func() error {
		index, err := l.readIndex()
		if err != nil {
			return err
		}
		deleted := staged.named()
		if err := l.spareOtherRepositories(ctx, index.descriptors(), deleted); err != nil {
			return err
		}
		used, doubt, err := l.used(ctx, index.descriptors(), deleted)
		if err != nil {
			return err
		}
		if doubt != nil && slices.ContainsFunc(blobs, func(d digest.Digest) bool { return !used[d] }) {
			warnBlobsStay(ctx, doubt)
			blobs = nil
		}
		unused := slices.DeleteFunc(slices.Concat(candidates, l.superseded, blobs), func(d digest.Digest) bool { return used[d] })
		for _, d := range append(unused, staged.blobDeletes...) {
			if err := os.Remove(l.blobPath(d)); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
		l.superseded = nil
		l.removeLeftovers(asked)
		return nil
	})
	if err != nil && !asked {
		// The tags are set, so the commit must not count as failed.
		notice.Warnf(ctx, "old listings of referrers stay in the layout %s: %v", l.path, err)
		return nil
	}
	return err
}
