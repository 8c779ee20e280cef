package layout

import (
	"context"
	"fmt"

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
	} else if l.repository != "" && !snap.reachable(l)[d] {
		return nil, fault.NotFound.Errorf("%s not found in %s of the layout %s", d, l.repository, l.path)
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

func (l *Layout) readManifest(d digest.Digest) ([]byte, error) {
	if err := d.Validate(); err != nil {
		return nil, fault.Check.Errorf("digest %q: %w", d, err)
	}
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

// HasManifest is true only of a manifest with an entry, or in a listing: a blob
// alone may be what a crash left, and must be put again to be listed.
func (l *Layout) HasManifest(ctx context.Context, d digest.Digest) (bool, error) {
	snap, err := l.snapshot()
	if err != nil {
		return false, err
	}
	if snap.byDigest[d] == nil {
		_, err := l.load(oci.Descriptor{Digest: d})
		return err == nil && l.isListed(d), nil
	}
	if !l.has(ctx, oci.Plain(*snap.byDigest[d])) {
		return false, ctx.Err()
	}
	// The caller now relies on it, so it must outlast a delete that commits first.
	l.mu.Lock()
	defer l.mu.Unlock()
	l.staged.kept = append(l.staged.kept, *snap.byDigest[d])
	return true, nil
}

// PutManifest implements store.Store.
func (l *Layout) PutManifest(ctx context.Context, m *oci.Manifest, tag string) error {
	if _, err := l.PutBlob(ctx, store.BytesBlob(oci.Plain(m.Descriptor), m.Raw)); err != nil {
		return err
	}
	return l.stage(func(s *staging) { s.puts = append(s.puts, put{m, tag}) })
}

// DeleteManifest implements store.Store. The blobs that only m uses go with it.
func (l *Layout) DeleteManifest(ctx context.Context, m *oci.Manifest, _ bool) error {
	if _, err := l.StatBlob(ctx, m.Digest); err != nil && !l.HasEntry(m.Digest) {
		return err
	}
	return l.stage(func(s *staging) { s.deletes = append(s.deletes, m) })
}
