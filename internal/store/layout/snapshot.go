package layout

import (
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// snapshot is index.json as it was when first needed.
type snapshot struct {
	version  digest.Digest // of the file
	entries  []oci.Descriptor
	names    names
	byDigest map[digest.Digest]*oci.Descriptor

	candidates lazy[map[digest.Digest][]oci.Descriptor] // for each subject, what may refer to it
	// hasHoles says that the scan has met a manifest that is missing or damaged.
	hasHoles atomic.Bool
	// passedOver holds the digests of the manifests that the scan could not open, and that fail only what needs them.
	passedOver sync.Map

	readLinks sync.Once
	links     map[digest.Digest][]attachment.Link // what only entries tie to each subject

	listed lazy[map[digest.Digest]bool] // by a listing in the wanted convention

	sortByRepository sync.Once
	repositories     map[string][]oci.Descriptor // under "", the entries of no repository

	reached  lazy[reach]                  // from any entry
	children lazy[map[digest.Digest]bool] // of the indexes that are no listings, at any depth
}

// lazy is a value that is found when it is first needed. A failure is not remembered.
type lazy[V any] struct{ once parallel.Once[struct{}, V] }

func (l *lazy[V]) get(find func() (V, error)) (V, error) { return l.once.Get(struct{}{}, find) }

func (l *Layout) snapshot() (*snapshot, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.loaded != nil {
		return l.loaded, nil
	}
	read := l.readSnapshot
	if l.repository != "" {
		read = l.repositorySnapshot
	}
	snap, err := read()
	l.loaded = snap
	return snap, err
}

func (l *Layout) readSnapshot() (*snapshot, error) {
	data, err := readFile(l.files, ocispec.ImageIndexFile, maxIndexSize)
	if err != nil {
		return nil, fmt.Errorf("read the layout %s: %w", l.path, err)
	}
	var index struct {
		SchemaVersion int
		Manifests     []oci.Descriptor
	}
	if err := json.Unmarshal(data, &index); err != nil {
		return nil, fmt.Errorf("read the layout %s: %w", l.path, corruptIndex(err))
	}
	// Taken for an empty layout, it would make every blob look unused.
	if index.SchemaVersion == 0 && index.Manifests == nil {
		return nil, fmt.Errorf("read the layout %s: %w", l.path, corruptIndex(errors.New("it has neither schemaVersion nor manifests")))
	}
	for _, desc := range index.Manifests {
		showName(desc)
	}
	entries, err := l.spellOut(index.Manifests)
	if err != nil {
		return nil, fmt.Errorf("read the layout %s: %w", l.path, err)
	}
	return newSnapshot(digest.FromBytes(data), entries), nil
}

func newSnapshot(version digest.Digest, entries []oci.Descriptor) *snapshot {
	snap := &snapshot{
		version:  version,
		entries:  entries,
		names:    indexNames(entries),
		byDigest: make(map[digest.Digest]*oci.Descriptor, len(entries)),
	}
	for i, desc := range entries {
		snap.byDigest[desc.Digest] = &entries[i]
	}
	return snap
}

// isCurrent reports whether index.json is still what snap was read from.
func (l *Layout) isCurrent(snap *snapshot) (bool, error) {
	data, err := readFile(l.files, ocispec.ImageIndexFile, maxIndexSize)
	return err != nil || digest.FromBytes(data) == snap.version, failure(err)
}

func (l *Layout) forgetSnapshot() {
	if l.whole != nil {
		l.whole.forgetSnapshot()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.loaded = nil
}

func (s *snapshot) isPassedOver(d digest.Digest) bool {
	_, found := s.passedOver.Load(d)
	return found
}
