package layout

import (
	"cmp"
	"context"
	"fmt"
	"maps"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// Resolve implements store.Store. A tag resolves to its entry, annotations and all.
func (l *Layout) Resolve(ctx context.Context, reference string) (oci.Descriptor, error) {
	if _, byDigest := oci.AsDigest(reference); byDigest {
		m, err := l.Manifest(ctx, reference)
		if err != nil {
			return oci.Descriptor{}, err
		}
		return m.Descriptor, nil
	}
	snap, err := l.snapshot()
	if err != nil {
		return oci.Descriptor{}, err
	}
	desc, err := snap.find(reference, l.path)
	if err != nil {
		return desc, err
	}
	return desc, fault.Check.Wrap(oci.Validate(desc))
}

// Manifest implements store.Store.
func (l *Layout) Manifest(ctx context.Context, reference string) (m *oci.Manifest, err error) {
	d, byDigest := oci.AsDigest(reference)
	if !byDigest {
		desc, err := l.Resolve(ctx, reference)
		if err != nil {
			return nil, err
		}
		m, err = l.load(desc)
		if err != nil {
			return nil, err
		}
		desc.MediaType, desc.Size = m.MediaType, m.Size
		m.Descriptor = desc
		return m, nil
	}
	// The children of an index need no entry, so the blob is what counts.
	desc := oci.Descriptor{Digest: d}
	snap, err := l.snapshot()
	if err != nil {
		return nil, err
	}
	if listed := snap.byDigest[d]; listed != nil {
		desc.MediaType = listed.MediaType
	} else if l.repository != "" {
		if reached, err := snap.reachable(l); err != nil || !reached.digests[d] {
			return nil, cmp.Or(err, reached.doubt, fault.NotFound.Errorf("%s not found in %s of the layout %s", d, l.repository, l.path))
		}
	}
	m, err = l.load(desc)
	if err == nil && m.MediaType == "" {
		return nil, fault.NotFound.Errorf("%s in the layout %s is a blob, not a manifest", d, l.path)
	}
	return m, err
}

func (l *Layout) load(desc oci.Descriptor) (*oci.Manifest, error) {
	raw, err := l.readManifest(desc.Digest)
	if err != nil {
		return nil, err
	}
	return parseManifest(raw, desc)
}

// loadIfSound returns nil for a manifest that is missing or damaged.
func (l *Layout) loadIfSound(desc oci.Descriptor) (*oci.Manifest, error) {
	m, err := l.load(desc)
	return m, failure(err)
}

func (l *Layout) readManifest(d digest.Digest) ([]byte, error) {
	if err := d.Validate(); err != nil {
		return nil, fault.Check.Errorf("digest %q: %w", d, err)
	}
	defer l.budget.Read()()
	raw, err := readFile(l.files, blobName(d), oci.MaxManifestSize)
	return raw, l.missing(d, err)
}

func parseManifest(raw []byte, desc oci.Descriptor) (*oci.Manifest, error) {
	m, err := oci.Parse(raw, desc.MediaType, desc.Digest.Algorithm())
	if err == nil {
		err = oci.Verify(desc.Digest, m.Digest)
	}
	if err != nil {
		return nil, fmt.Errorf("manifest %s: %w", desc.Digest, err)
	}
	return m, nil
}

// HasManifest is true only of a manifest that has an entry, or that an entry leads to:
// a blob alone may be what a crash left, and must be put again to be listed.
func (l *Layout) HasManifest(ctx context.Context, d digest.Digest) (bool, error) {
	has, err := l.hasManifest(ctx, d)
	if err != nil && l.opts.Access == store.Create && l.staysClosed(d) {
		return false, nil // putting it again mends it
	}
	return has, err
}

func (l *Layout) hasManifest(ctx context.Context, d digest.Digest) (bool, error) {
	snap, err := l.snapshot()
	if err != nil {
		return false, err
	}
	if snap.byDigest[d] == nil {
		return l.hasWithoutEntry(ctx, snap, d)
	}
	if has, err := l.has(ctx, oci.Plain(*snap.byDigest[d])); !has {
		return false, err
	}
	// The caller now relies on it, so it must outlast a delete that commits first.
	l.mu.Lock()
	defer l.mu.Unlock()
	l.staged.kept = append(l.staged.kept, *snap.byDigest[d])
	return true, nil
}

// hasWithoutEntry finds a referrer in a listing, or a child of an index, to which skopeo gives no entry.
func (l *Layout) hasWithoutEntry(ctx context.Context, snap *snapshot, d digest.Digest) (bool, error) {
	if m, err := l.loadIfSound(oci.Descriptor{Digest: d}); m == nil {
		return false, err
	}
	if listed, err := l.listed(snap); err != nil || listed[d] {
		return err == nil, err
	}
	children, err := snap.children.get(func() (map[digest.Digest]bool, error) {
		children := map[digest.Digest]bool{}
		read := func(desc oci.Descriptor) (*oci.Manifest, error) {
			// What only a listing in another convention has is still to get its place in this one.
			if listing, err := l.asListing(ctx, desc); err != nil || listing != nil || !oci.IsIndexType(desc.MediaType) {
				return nil, err
			}
			return l.loadIfSound(desc)
		}
		return children, traverse(ctx, snap.entries, read, func(index *oci.Manifest) []oci.Descriptor {
			maps.Copy(children, oci.DigestSet(index.Children))
			return index.Children
		})
	})
	return err == nil && children[d], err
}

// PutManifest implements store.Store.
func (l *Layout) PutManifest(ctx context.Context, m *oci.Manifest, tag string) error {
	if _, err := l.PutBlob(ctx, store.BytesBlob(oci.Plain(m.Descriptor), m.Raw)); err != nil {
		return err
	}
	return l.stage(func(s *staging) { s.puts = append(s.puts, put{m, l.localTag(tag)}) })
}

// DeleteManifest implements store.Store. The blobs that only m uses go with it.
func (l *Layout) DeleteManifest(ctx context.Context, m *oci.Manifest, _ store.Leave) error {
	if _, err := l.StatBlob(ctx, m.Digest); err != nil && !l.HasEntry(m.Digest) {
		return err
	}
	return l.stage(func(s *staging) { s.deletes = append(s.deletes, m) })
}
