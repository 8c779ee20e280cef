package layout

import (
	"cmp"
	"context"
	"io"
	"maps"
	"slices"
	"sync"
	"time"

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
	blobs        map[digest.Digest]DraftBlob
	repositories map[string]*DraftRepository
	base         *Base
}

// Repository returns the part of the draft that holds one repository, such as
// ghcr.io/team/web. With an empty name, entries are named by their tag alone.
func (d *Draft) Repository(name string) *DraftRepository {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.repositories == nil {
		d.blobs, d.repositories = map[digest.Digest]DraftBlob{}, map[string]*DraftRepository{}
	}
	if d.repositories[name] == nil {
		d.repositories[name] = &DraftRepository{
			draft: d, name: name, manifests: map[digest.Digest]draftManifest{}, tags: map[string]digest.Digest{},
			referrers: map[digest.Digest][]oci.Descriptor{},
		}
	}
	return d.repositories[name]
}

// DraftBlob is a blob or a manifest that is going to be written.
type DraftBlob struct {
	store.Blob
	// Repository is the first, by name, that needs it.
	Repository string
}

// Blobs returns them by repository, and within each the largest first. The order depends on nothing but the content.
func (d *Draft) Blobs() []DraftBlob {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.SortedFunc(maps.Values(d.blobs), func(a, b DraftBlob) int {
		return cmp.Or(cmp.Compare(a.Repository, b.Repository), cmp.Compare(b.Size, a.Size), cmp.Compare(a.Digest, b.Digest))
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
	manifests map[digest.Digest]draftManifest
	tags      map[string]digest.Digest
	referrers map[digest.Digest][]oci.Descriptor
	images    []Image
}

// draftManifest is the little that is kept of a manifest. Parsed, it would take several times its size.
type draftManifest struct {
	raw []byte
	// entry describes it in index.json, without a name.
	entry    oci.Descriptor
	children []digest.Digest
}

// entryWith returns an entry of its own, with the tag if that is not empty.
func (m draftManifest) entryWith(tag string) oci.Descriptor {
	entry := m.entry
	entry.Annotations = withTag(entry.Annotations, tag)
	return entry
}

var _ store.Target = (*DraftRepository)(nil)

// Note records the digest that an image has in its source. One without a tag gets the name REPOSITORY@DIGEST.
func (r *DraftRepository) Note(image Image) {
	r.draft.mu.Lock()
	defer r.draft.mu.Unlock()
	r.images = append(r.images, image)
}

// entries returns the named entries, and then the others.
func (r *DraftRepository) entries() (entries []oci.Descriptor) {
	// An index leads to its children, so a bundle saves their entries.
	hasPlace := map[digest.Digest]bool{}
	if r.name != "" {
		for _, m := range r.manifests {
			for _, child := range m.children {
				hasPlace[child] = true
			}
		}
	}
	named := map[string]Image{}
	for tag, d := range r.tags {
		named[":"+tag] = Image{Tag: tag, Digest: d, Source: d}
	}
	for _, image := range r.images {
		if image.Tag == "" {
			named["@"+string(image.Digest)+string(image.Source)] = image
		} else if r.tags[image.Tag] == image.Digest { // a referrers tag stands for what it lists, and is not set
			named[":"+image.Tag] = image
		}
	}
	for _, key := range slices.Sorted(maps.Keys(named)) {
		image := named[key]
		entries = append(entries, inRepository(r.manifests[image.Digest].entryWith(image.Tag), r.name, &image))
		hasPlace[image.Digest] = true
	}
	for _, d := range slices.Sorted(maps.Keys(r.manifests)) {
		if !hasPlace[d] {
			entries = append(entries, inRepository(r.manifests[d].entryWith(""), r.name, nil))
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
	if err := r.add(blob); err != nil {
		return "", err
	}
	report.Report(blob.Descriptor, progress.Done)
	return blob.Digest, nil
}

func (r *DraftRepository) add(blob store.Blob) error {
	d := r.draft
	d.mu.Lock()
	defer d.mu.Unlock()
	known, isKnown := d.blobs[blob.Digest]
	if isKnown && known.Size != blob.Size {
		return store.SizeMismatch(blob.Descriptor, known.Size)
	}
	if !isKnown {
		known = DraftBlob{blob, r.name}
	}
	if blob.Origin == nil { // a manifest, whose bytes are at hand
		known.Blob = blob
	}
	known.Repository = min(known.Repository, r.name)
	d.blobs[blob.Digest] = known
	return nil
}

func (r *DraftRepository) blob(d digest.Digest) (store.Blob, error) {
	r.draft.mu.Lock()
	defer r.draft.mu.Unlock()
	blob, ok := r.draft.blobs[d]
	if !ok {
		return blob.Blob, fault.NotFound.Errorf("%s not found in the backup", d)
	}
	return blob.Blob, nil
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
	if err := r.add(store.BytesBlob(oci.Plain(m.Descriptor), m.Raw)); err != nil {
		return err
	}
	kept := draftManifest{raw: m.Raw, entry: entryFor(m, "")}
	for _, child := range m.Children {
		kept.children = append(kept.children, child.Digest)
	}
	r.draft.mu.Lock()
	defer r.draft.mu.Unlock()
	if _, known := r.manifests[m.Digest]; m.Subject != nil && !known {
		r.referrers[m.Subject.Digest] = append(r.referrers[m.Subject.Digest], m.Entry())
	}
	r.manifests[m.Digest] = kept
	if tag != "" {
		r.tags[tag] = m.Digest
	}
	return nil
}

// Manifest implements store.Target.
func (r *DraftRepository) Manifest(_ context.Context, reference string) (*oci.Manifest, error) {
	r.draft.mu.Lock()
	defer r.draft.mu.Unlock()
	if m, ok := r.manifests[cmp.Or(r.tags[reference], digest.Digest(reference))]; ok {
		return parseManifest(m.raw, m.entry)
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
func (r *DraftRepository) QuickTags(ctx context.Context) ([]string, bool, error) {
	tags, err := r.Tags(ctx, "")
	return tags, err == nil, err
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

// RivalWait implements store.Target. A draft has one writer.
func (r *DraftRepository) RivalWait(time.Duration) time.Duration { return 0 }

// Commit has nothing to do. A draft becomes durable when it is written.
func (r *DraftRepository) Commit(context.Context) error { return nil }
