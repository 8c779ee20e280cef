package layout

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"runtime"
	"sync"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// snapshot is index.json as it was when first needed.
type snapshot struct {
	entries  []oci.Descriptor
	byTag    map[string]*oci.Descriptor
	byDigest map[digest.Digest]*oci.Descriptor

	scan      sync.Once
	referrers map[digest.Digest][]oci.Descriptor
	scanErr   error
}

func (l *Layout) snapshot() (*snapshot, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.loaded != nil {
		return l.loaded, nil
	}
	data, err := readFile(l.files, ocispec.ImageIndexFile, maxIndexSize)
	if err != nil {
		return nil, fmt.Errorf("read the layout %s: %w", l.path, err)
	}
	var index struct{ Manifests []oci.Descriptor }
	if err := json.Unmarshal(data, &index); err != nil {
		return nil, fmt.Errorf("read the layout %s: %w", l.path, corruptIndex(err))
	}
	snap := &snapshot{
		entries:  index.Manifests,
		byTag:    make(map[string]*oci.Descriptor, len(index.Manifests)),
		byDigest: make(map[digest.Digest]*oci.Descriptor, len(index.Manifests)),
	}
	for i := range snap.entries {
		desc := &snap.entries[i]
		snap.byDigest[desc.Digest] = desc
		if tag := tagOf(*desc); tag != "" {
			snap.byTag[tag] = desc
		}
	}
	l.loaded = snap
	return snap, nil
}

// Referrers implements store.Store. It reads every manifest that index.json
// leads to, once. That covers all three conventions, as a listing is an index.
func (l *Layout) Referrers(ctx context.Context, subject digest.Digest, _ string) ([]oci.Descriptor, error) {
	snap, err := l.snapshot()
	if err != nil {
		return nil, err
	}
	snap.scan.Do(func() { snap.referrers, snap.scanErr = l.findReferrers(ctx, snap.entries) })
	return snap.referrers[subject], snap.scanErr
}

func (l *Layout) findReferrers(ctx context.Context, roots []oci.Descriptor) (map[digest.Digest][]oci.Descriptor, error) {
	referrers := map[digest.Digest][]oci.Descriptor{}
	read := func(desc oci.Descriptor) (*oci.Manifest, error) {
		raw, err := l.readManifest(desc.Digest)
		if err == nil && !mayLink(raw) {
			return nil, nil
		}
		var m *oci.Manifest
		if err == nil {
			m, err = parseManifest(raw, desc)
		}
		if err != nil && !fault.NotFound.Matches(err) && oci.IsManifestType(desc.MediaType) {
			logrus.Warnf("skipping an unreadable manifest: %v", err)
		}
		return m, nil
	}
	err := traverse(ctx, roots, read, func(m *oci.Manifest) []oci.Descriptor {
		if m.Subject != nil {
			referrers[m.Subject.Digest] = append(referrers[m.Subject.Digest], m.Entry())
		}
		return m.Children
	})
	return referrers, err
}

// mayLink spares hashing and parsing a manifest that has no subject and no children.
func mayLink(raw []byte) bool {
	return bytes.Contains(raw, []byte(`"subject"`)) || bytes.Contains(raw, []byte(`"manifests"`)) || bytes.Contains(raw, []byte(`\u00`))
}

// traverse reads the roots, and in turn what visit returns, each digest once.
// read runs concurrently and may return nil to skip; visit runs in order.
func traverse(ctx context.Context, roots []oci.Descriptor, read func(oci.Descriptor) (*oci.Manifest, error), visit func(*oci.Manifest) []oci.Descriptor) error {
	const batch = 1024 // bounds the manifests in memory
	seen := make(map[digest.Digest]bool, len(roots))
	var queue []oci.Descriptor
	enqueue := func(descs []oci.Descriptor) {
		for _, desc := range descs {
			if !seen[desc.Digest] {
				seen[desc.Digest] = true
				queue = append(queue, desc)
			}
		}
	}
	enqueue(roots)
	for len(queue) > 0 {
		current := queue[:min(batch, len(queue))]
		queue = queue[len(current):]
		manifests := make([]*oci.Manifest, len(current))
		workers := runtime.GOMAXPROCS(0)
		err := parallel.Each(ctx, parallel.Indexes(workers), func(_ context.Context, first int) (err error) {
			for i := first; i < len(current) && err == nil; i += workers {
				manifests[i], err = read(current[i])
			}
			return err
		})
		if err != nil {
			return err
		}
		for _, m := range manifests {
			if m != nil {
				enqueue(visit(m))
			}
		}
	}
	return nil
}
