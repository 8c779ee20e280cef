package layout

import (
	"cmp"
	"context"
	"io"
	"maps"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
)

// Draft is a layout that is not written yet. It keeps manifests in memory, and of
// a blob only where to get it. An archive can then be written in one pass, and
// nothing large moves before every manifest has been found. The sources of the
// blobs must stay open until then. The zero value is an empty draft.
type Draft struct {
	mu           sync.Mutex
	blobs        map[digest.Digest]store.Blob
	repositories map[string]*DraftRepository
	base         *Base
}

// Repository returns the part of the draft that holds one repository, such as
// ghcr.io/team/web. With an empty name, entries are named by their tag alone.
func (d *Draft) Repository(name string) *DraftRepository {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.repositories == nil {
		d.blobs, d.repositories = map[digest.Digest]store.Blob{}, map[string]*DraftRepository{}
	}
	if d.repositories[name] == nil {
		d.repositories[name] = &DraftRepository{
			draft: d, name: name, manifests: map[digest.Digest]*oci.Manifest{}, tags: map[string]digest.Digest{},
			referrers: map[digest.Digest][]oci.Descriptor{}, pinned: map[digest.Digest]bool{},
		}
	}
	return d.repositories[name]
}

// Blobs returns what is going to be written, manifests included, the largest first.
// The order depends on nothing but the content.
func (d *Draft) Blobs() []store.Blob {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.SortedFunc(maps.Values(d.blobs), func(a, b store.Blob) int {
		return cmp.Or(cmp.Compare(b.Size, a.Size), cmp.Compare(a.Digest, b.Digest))
	})
}

// index returns index.json.
func (d *Draft) index() *indexFile {
	index := newIndexFile()
	for _, name := range slices.Sorted(maps.Keys(d.repositories)) {
		for _, desc := range d.repositories[name].entries() {
			index.entries = append(index.entries, entry{Descriptor: desc})
		}
	}
	return index
}

// DraftRepository is one repository of a draft, as the target of a copy. The draft's lock guards it.
type DraftRepository struct {
	draft     *Draft
	name      string
	manifests map[digest.Digest]*oci.Manifest
	tags      map[string]digest.Digest
	referrers map[digest.Digest][]oci.Descriptor
	pinned    map[digest.Digest]bool
}

var _ store.Target = (*DraftRepository)(nil)

// Pin gives a manifest an entry that is named REPOSITORY@DIGEST.
func (r *DraftRepository) Pin(d digest.Digest) {
	r.draft.mu.Lock()
	defer r.draft.mu.Unlock()
	r.pinned[d] = true
}

// entries returns the named entries, and then the others.
func (r *DraftRepository) entries() (entries []oci.Descriptor) {
	// An index leads to its children, so a bundle saves their entries.
	hasPlace := map[digest.Digest]bool{}
	if r.name != "" {
		for _, m := range r.manifests {
			maps.Copy(hasPlace, oci.DigestSet(m.Children))
		}
	}
	for _, tag := range slices.Sorted(maps.Keys(r.tags)) {
		entries = append(entries, inRepository(entryFor(r.manifests[r.tags[tag]], tag), r.name, ":"+tag))
		hasPlace[r.tags[tag]] = true
	}
	for _, d := range slices.Sorted(maps.Keys(r.manifests)) {
		switch {
		case r.pinned[d] && r.name != "":
			entries = append(entries, inRepository(entryFor(r.manifests[d], ""), r.name, "@"+string(d)))
		case !hasPlace[d]:
			entries = append(entries, inRepository(entryFor(r.manifests[d], ""), r.name, ""))
		}
	}
	return entries
}

// PutBlob notes where to get the blob.
func (r *DraftRepository) PutBlob(_ context.Context, blob store.Blob) (digest.Digest, error) {
	if err := oci.Verifiable(blob.Digest); err != nil {
		return "", err
	}
	report := blob.Progress
	blob.Progress = nil // the write has a progress of its own
	if err := r.draft.add(blob); err != nil {
		return "", err
	}
	report.Report(blob.Descriptor, progress.Done)
	return blob.Digest, nil
}

func (d *Draft) add(blob store.Blob) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	known, isKnown := d.blobs[blob.Digest]
	if isKnown && known.Size != blob.Size {
		return store.SizeMismatch(blob.Descriptor, known.Size)
	}
	// A manifest is at hand, and has no origin.
	if !isKnown || blob.Origin == nil {
		d.blobs[blob.Digest] = blob
	}
	return nil
}

func (r *DraftRepository) blob(d digest.Digest) (store.Blob, error) {
	r.draft.mu.Lock()
	defer r.draft.mu.Unlock()
	blob, ok := r.draft.blobs[d]
	if !ok {
		return blob, fault.NotFound.Errorf("%s not found in the backup", d)
	}
	return blob, nil
}

// StatBlob implements store.Target.
func (r *DraftRepository) StatBlob(_ context.Context, d digest.Digest) (int64, error) {
	blob, err := r.blob(d)
	return blob.Size, err
}

// ReadBlob implements store.Target.
func (r *DraftRepository) ReadBlob(ctx context.Context, desc oci.Descriptor, from, to int64) (io.ReadCloser, error) {
	blob, err := r.blob(desc.Digest)
	if err != nil {
		return nil, err
	}
	return blob.Open(ctx, from, to)
}

// PutManifest implements store.Target.
func (r *DraftRepository) PutManifest(_ context.Context, m *oci.Manifest, tag string) error {
	if err := r.draft.add(store.BytesBlob(oci.Plain(m.Descriptor), m.Raw)); err != nil {
		return err
	}
	r.draft.mu.Lock()
	defer r.draft.mu.Unlock()
	if m.Subject != nil && r.manifests[m.Digest] == nil {
		r.referrers[m.Subject.Digest] = append(r.referrers[m.Subject.Digest], m.Entry())
	}
	r.manifests[m.Digest] = m
	if tag != "" {
		r.tags[tag] = m.Digest
	}
	return nil
}

// Manifest implements store.Target.
func (r *DraftRepository) Manifest(_ context.Context, reference string) (*oci.Manifest, error) {
	r.draft.mu.Lock()
	defer r.draft.mu.Unlock()
	if m := r.manifests[cmp.Or(r.tags[reference], digest.Digest(reference))]; m != nil {
		return m, nil
	}
	return nil, fault.NotFound.Errorf("%s not found in the backup", reference)
}

// Resolve implements store.Target.
func (r *DraftRepository) Resolve(ctx context.Context, reference string) (oci.Descriptor, error) {
	m, err := r.Manifest(ctx, reference)
	if err != nil {
		return oci.Descriptor{}, err
	}
	return oci.Plain(m.Descriptor), nil
}

// HasManifest implements store.Target.
func (r *DraftRepository) HasManifest(ctx context.Context, d digest.Digest) (bool, error) {
	_, err := r.Manifest(ctx, string(d))
	return err == nil, nil
}

// Tags implements store.Target.
func (r *DraftRepository) Tags(_ context.Context, last string) ([]string, error) {
	r.draft.mu.Lock()
	defer r.draft.mu.Unlock()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(r.tags)), func(tag string) bool { return tag <= last }), nil
}

// QuickTags implements store.Target.
func (r *DraftRepository) QuickTags(ctx context.Context) ([]string, bool) {
	tags, err := r.Tags(ctx, "")
	return tags, err == nil
}

// Referrers implements store.Target.
func (r *DraftRepository) Referrers(_ context.Context, subject digest.Digest, _ string) ([]oci.Descriptor, error) {
	r.draft.mu.Lock()
	defer r.draft.mu.Unlock()
	return slices.Clone(r.referrers[subject]), nil
}

// UpdateReferrers has nothing to do, since putting a referrer lists it.
func (r *DraftRepository) UpdateReferrers(context.Context, store.Changes) error { return nil }

// DerivesReferrers implements store.Target.
func (r *DraftRepository) DerivesReferrers() bool { return true }

// ListingState implements store.Target.
func (r *DraftRepository) ListingState(digest.Digest) store.ListingState { return store.Listed }

// RefusesForms is false: a layout holds any bytes.
func (r *DraftRepository) RefusesForms() bool { return false }

// Commit has nothing to do. A draft becomes durable when it is written.
func (r *DraftRepository) Commit(context.Context) error { return nil }
