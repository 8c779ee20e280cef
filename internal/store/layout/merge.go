package layout

import (
	"bytes"
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
)

// merge applies staged changes to index.json as it stands.
type merge struct {
	layout     *Layout
	staged     staging
	index      *indexFile
	superseded []digest.Digest // listings that were replaced
}

func (m *merge) commit(ctx context.Context) error {
	l := m.layout
	unlock, err := l.locks.lockIndex(ctx)
	m.staged = l.takeStaged() // also after a failure, which the caller is going to report for these changes
	if err != nil {
		return err
	}
	defer unlock()
	m.index, err = l.readIndex()
	if err != nil {
		return err
	}
	before, err := m.index.encode()
	if err != nil {
		return err
	}
	defer l.forgetSnapshot()

	if err := m.spellOut(); err != nil {
		return err
	}
	others, err := m.narrow()
	if err != nil {
		return err
	}
	if err := m.applyDeletes(ctx); err != nil {
		return err
	}
	listed, err := m.applyReferrers(ctx)
	if err != nil {
		return err
	}
	if err := m.applyPuts(ctx, listed); err != nil {
		return err
	}
	m.widen(others)
	m.addBundled()

	// Blobs must be on disk before the index that names them.
	if err := l.syncBlobs(); err != nil {
		return err
	}
	if after, err := m.index.encode(); err != nil || bytes.Equal(before, after) {
		return err
	}
	return l.writeIndex(m.index)
}

func (m *merge) applyDeletes(ctx context.Context) error {
	gone := m.staged.named()
	m.index.entries = slices.DeleteFunc(m.index.entries, func(e entry) bool { return gone[e.Digest] })
	// The children of a deleted index stay, so they need entries of their own.
	for _, manifest := range m.staged.deletes {
		for _, child := range manifest.Children {
			if err := m.keepIfPresent(ctx, child); err != nil {
				return err
			}
		}
	}
	return nil
}

// keepIfPresent gives a manifest an entry of its own, unless it is missing or is being deleted.
func (m *merge) keepIfPresent(ctx context.Context, desc oci.Descriptor) error {
	_, err := m.layout.StatBlob(ctx, desc.Digest)
	if err == nil {
		m.staged.kept = append(m.staged.kept, desc)
	}
	return failure(err)
}

// applyPuts moves tags and adds entries. The manifests in listed are reached
// through a listing and need no entry.
func (m *merge) applyPuts(ctx context.Context, listed map[digest.Digest]bool) error {
	tagged := map[string]oci.Descriptor{}
	var untagged []entry
	for _, desc := range m.staged.kept {
		untagged = append(untagged, entry{Descriptor: desc}.untagged())
	}
	for _, p := range m.staged.puts {
		if desc := entryFor(p.manifest, p.tag); p.tag != "" {
			tagged[p.tag] = desc
		} else if !listed[desc.Digest] {
			untagged = append(untagged, entry{Descriptor: desc})
		}
	}
	nameless, err := m.takeTags(ctx, tagged)
	if err != nil {
		return err
	}
	m.addTags(tagged)
	m.addUntagged(append(untagged, nameless...))
	return nil
}

// takeTags removes the names that are deleted or moved, and returns untagged entries for the
// manifests that had them. It deletes from tagged each tag that already points to the right manifest.
func (m *merge) takeTags(ctx context.Context, tagged map[string]oci.Descriptor) (untagged []entry, _ error) {
	moving := maps.Clone(tagged)
	stay := m.index.entries[:0]
	for _, e := range m.index.entries {
		names := namesOf(e.Descriptor)
		goes := slices.ContainsFunc(m.staged.untags, func(name string) bool { return slices.Contains(names, name) || name == pinnedName(e.Descriptor) })
		for _, name := range names {
			heir, moves := moving[name]
			switch {
			case !moves:
			case heir.Digest == e.Digest:
				delete(tagged, name)
			case isOnlyShortName(e.Descriptor, name):
				e = e.without(ocispec.AnnotationRefName) // its whole name was not asked for, and stays
			default:
				// The tool that wrote the names must find the new manifest by them.
				maps.Copy(heir.Annotations, naming(e.Descriptor))
				goes = true
			}
		}
		if !goes {
			stay = append(stay, e)
			continue
		}
		heirs, err := m.outliving(ctx, e)
		if err != nil {
			return nil, err
		}
		untagged = append(untagged, heirs...)
	}
	m.index.entries = stay
	return untagged, nil
}

// addTags puts a manifest's first tag on the entry that it had without one.
func (m *merge) addTags(tagged map[string]oci.Descriptor) {
	bare := map[digest.Digest]int{}
	for i, e := range m.index.entries {
		if !isNamed(e.Descriptor) && annotatedSubject(e.Descriptor) == "" {
			bare[e.Digest] = i
		}
	}
	for _, tag := range slices.Sorted(maps.Keys(tagged)) {
		i, found := bare[tagged[tag].Digest]
		if !found {
			m.index.entries = append(m.index.entries, entry{Descriptor: tagged[tag]})
			continue
		}
		desc := m.index.entries[i].Descriptor
		desc.Annotations = withTag(desc.Annotations, tag)
		maps.Copy(desc.Annotations, naming(tagged[tag]))
		m.index.entries[i] = m.index.entries[i].with(desc)
		delete(bare, desc.Digest)
	}
}

// addUntagged adds the entries whose manifest has none and is not being deleted.
func (m *merge) addUntagged(entries []entry) {
	settled := m.staged.named()
	for _, e := range m.index.entries {
		settled[e.Digest] = true
	}
	slices.SortStableFunc(entries, func(a, b entry) int { return cmp.Compare(a.Digest, b.Digest) })
	for _, e := range entries {
		if !settled[e.Digest] {
			m.index.entries, settled[e.Digest] = append(m.index.entries, e), true
		}
	}
}

// outliving returns entries for what must outlive the names of e: its manifest or, for a listing, what that lists.
func (m *merge) outliving(ctx context.Context, e entry) (entries []entry, _ error) {
	listing, err := m.layout.asListing(ctx, e.Descriptor)
	if listing == nil {
		return []entry{e.untagged()}, err
	}
	for _, child := range listing.Entries {
		if oci.MayBeManifest(child.MediaType) {
			entries = append(entries, entry{Descriptor: child}.untagged())
		}
	}
	return entries, nil
}

// entryFor describes m in index.json. Annotations that mean something there
// are not taken from the manifest, or content could claim a tag.
func entryFor(m *oci.Manifest, tag string) oci.Descriptor {
	desc := m.Entry()
	desc.Annotations = withTag(desc.Annotations, tag)
	delete(desc.Annotations, annotationSubject)
	delete(desc.Annotations, annotationOlaregSubject)
	delete(desc.Annotations, annotationImageName)
	delete(desc.Annotations, annotationRepository)
	delete(desc.Annotations, annotationSourceDigest)
	delete(desc.Annotations, annotationPinned)
	if attachment.IsLayoutKind(desc.Annotations[attachment.AnnotationKind]) {
		delete(desc.Annotations, attachment.AnnotationKind)
	}
	desc.ArtifactType = m.TypeInIndex()
	return desc
}

func withTag(annotations map[string]string, tag string) map[string]string {
	with := map[string]string{}
	maps.Copy(with, annotations)
	with[ocispec.AnnotationRefName] = tag
	if tag == "" {
		delete(with, ocispec.AnnotationRefName)
	}
	return with
}
