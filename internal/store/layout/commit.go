package layout

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/safefile"
	"github.com/affix-oci/affix/internal/store"
)

var errReadOnly = fault.Other.Errorf("the layout is open for reading only")

// staging holds the changes since the last commit.
type staging struct {
	puts        []put
	kept        []oci.Descriptor // entries found in place
	untags      []string
	deletes     []*oci.Manifest
	blobDeletes []digest.Digest
	unused      []oci.Descriptor
	changes     []store.Changes
	dirs        []string // where blobs were added
}

type put struct {
	manifest *oci.Manifest
	tag      string
}

func (s *staging) touch(dir string) {
	if !slices.Contains(s.dirs, dir) {
		s.dirs = append(s.dirs, dir)
	}
}

func (l *Layout) stage(change func(*staging)) error {
	if l.opts.Access == store.Read {
		return errReadOnly
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	change(&l.staged)
	return nil
}

// Commit writes index.json once, then removes what the changes left unused.
func (l *Layout) Commit(ctx context.Context) error {
	if l.opts.Access == store.Read {
		return nil
	}
	m := &merge{layout: l}
	if err := m.commit(ctx); err != nil {
		return fmt.Errorf("update the layout %s: %w", l.path, err)
	}
	if err := l.sweep(ctx, m.staged, m.superseded); err != nil {
		return fmt.Errorf("remove unused blobs from the layout %s: %w", l.path, err)
	}
	return nil
}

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
	if err != nil {
		return err
	}
	defer unlock()
	if m.index, err = l.readIndex(); err != nil {
		return err
	}
	before, err := m.index.encode()
	if err != nil {
		return err
	}
	l.mu.Lock()
	m.staged, l.staged = l.staged, staging{}
	l.mu.Unlock()
	defer l.forgetSnapshot()

	m.applyDeletes(ctx)
	listed, err := m.applyReferrers(ctx)
	if err != nil {
		return err
	}
	m.applyPuts(listed)

	// Blobs must be on disk before the index that names them.
	for _, dir := range slices.Concat(m.staged.dirs, l.staged.dirs) {
		if err := safefile.SyncDir(dir); err != nil {
			return err
		}
	}
	if after, err := m.index.encode(); err != nil || bytes.Equal(before, after) {
		return err
	}
	return l.writeIndex(m.index)
}

func (m *merge) applyDeletes(ctx context.Context) {
	gone := m.staged.named()
	m.index.entries = slices.DeleteFunc(m.index.entries, func(e entry) bool { return gone[e.Digest] })
	// The children of a deleted index stay, so they need entries of their own.
	for _, manifest := range m.staged.deletes {
		for _, child := range manifest.Children {
			if _, err := m.layout.StatBlob(ctx, child.Digest); err == nil && !gone[child.Digest] {
				m.staged.kept = append(m.staged.kept, child)
			}
		}
	}
}

// named returns the digests that were deleted by name.
func (s *staging) named() map[digest.Digest]bool {
	gone := map[digest.Digest]bool{}
	for _, m := range s.deletes {
		gone[m.Digest] = true
	}
	for _, d := range s.blobDeletes {
		gone[d] = true
	}
	return gone
}

// applyPuts moves tags and adds entries. A manifest that loses its last tag
// keeps an entry. Those in listed are reached through a listing and need none.
func (m *merge) applyPuts(listed map[digest.Digest]bool) {
	tagged := map[string]oci.Descriptor{}
	var wanted []entry
	for _, desc := range m.staged.kept {
		wanted = append(wanted, entry{Descriptor: desc}.untagged())
	}
	for _, p := range m.staged.puts {
		if desc := entryFor(p.manifest, p.tag); p.tag != "" {
			tagged[p.tag] = desc
		} else if !listed[desc.Digest] {
			wanted = append(wanted, entry{Descriptor: desc})
		}
	}

	var entries []entry
	placed := map[string]bool{}
	for _, e := range m.index.entries {
		tag := tagOf(e.Descriptor)
		desc, moved := tagged[tag]
		switch {
		case moved && desc.Digest == e.Digest && !placed[tag]:
			entries, placed[tag] = append(entries, e), true
		case moved || slices.Contains(m.staged.untags, tag):
			if !isListing(e.Descriptor) {
				wanted = append(wanted, e.untagged())
			} else {
				wanted = append(wanted, m.entriesOf(e)...)
			}
		default:
			entries = append(entries, e)
		}
	}
	for _, tag := range slices.Sorted(maps.Keys(tagged)) {
		if placed[tag] {
			continue
		}
		// A manifest's first tag goes on the entry that it had without one.
		bare := slices.IndexFunc(entries, func(e entry) bool {
			return e.Digest == tagged[tag].Digest && tagOf(e.Descriptor) == "" && !isListing(e.Descriptor)
		})
		if bare < 0 {
			entries = append(entries, entry{Descriptor: tagged[tag]})
			continue
		}
		desc := entries[bare].Descriptor
		desc.Annotations = withTag(desc.Annotations, tag)
		entries[bare] = entries[bare].with(desc)
	}

	present := m.staged.named()
	for _, e := range entries {
		present[e.Digest] = true
	}
	slices.SortStableFunc(wanted, func(a, b entry) int { return cmp.Compare(a.Digest, b.Digest) })
	for _, e := range wanted {
		if !present[e.Digest] {
			entries, present[e.Digest] = append(entries, e), true
		}
	}
	m.index.entries = entries
}

// entriesOf returns entries for what a listing lists, which must outlive its tag.
func (m *merge) entriesOf(listing entry) (entries []entry) {
	if index, err := m.layout.load(listing.Descriptor); err == nil {
		for _, child := range index.Children {
			entries = append(entries, entry{Descriptor: child}.untagged())
		}
	}
	return entries
}

// entryFor describes m in index.json. Annotations that mean something there
// are not taken from the manifest, or content could claim a tag.
func entryFor(m *oci.Manifest, tag string) oci.Descriptor {
	desc := m.Entry()
	desc.Annotations = withTag(desc.Annotations, tag)
	delete(desc.Annotations, annotationSubject)
	delete(desc.Annotations, annotationOlaregSubject)
	desc.ArtifactType = m.TypeInIndex()
	return desc
}

func withTag(annotations map[string]string, tag string) map[string]string {
	with := map[string]string{}
	maps.Copy(with, annotations)
	if with[ocispec.AnnotationRefName] = tag; tag == "" {
		delete(with, ocispec.AnnotationRefName)
	}
	return with
}
