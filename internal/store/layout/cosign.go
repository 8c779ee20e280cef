package layout

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
)

// spellOut returns the entries with what the tool that wrote them has only implied:
// the tags of attachments, and after them entries for the referrers that lie in blobs
// alone. For a layout that implies nothing, it reads no blob.
func (l *Layout) spellOut(entries []oci.Descriptor) ([]oci.Descriptor, error) {
	entries = attachment.Retag(entries)
	if !slices.ContainsFunc(entries, attachment.IsSavedEntry) {
		return entries, nil
	}
	stored, err := l.files.blobs()
	if err != nil {
		return nil, err
	}
	listed := oci.DigestSet(entries)
	for _, d := range stored {
		if listed[d] {
			continue
		}
		m, err := l.referrerIn(d)
		if err != nil {
			return nil, err
		}
		if m != nil {
			entries = append(entries, entryFor(m, ""))
		}
	}
	return entries, nil
}

// referrerIn returns the blob d if it is a manifest with a subject.
func (l *Layout) referrerIn(d digest.Digest) (*oci.Manifest, error) {
	defer l.budget.Read()()
	f, err := l.files.open(blobName(d))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil // removed since it was listed
	}
	if err != nil {
		return nil, err
	}
	defer f.Close()
	start := make([]byte, 64)
	n, err := f.ReadAt(start, 0)
	if failure(err) != nil {
		return nil, err
	}
	if f.Size() > oci.MaxManifestSize || !bytes.HasPrefix(bytes.TrimSpace(start[:n]), []byte("{")) {
		return nil, nil
	}
	raw, err := io.ReadAll(f)
	if err != nil {
		return nil, err
	}
	if m, err := parseManifest(raw, oci.Descriptor{Digest: d}); err == nil && m.Subject != nil && oci.IsManifestType(m.MediaType) {
		return m, nil
	}
	return nil, nil
}

// spellOut writes what a saved layout only implies, before any change can take away what implies it.
func (m *merge) spellOut() error {
	if !slices.ContainsFunc(m.index.entries, func(e entry) bool { return attachment.IsSavedEntry(e.Descriptor) }) {
		return nil
	}
	entries, err := m.layout.spellOut(m.index.descriptors())
	for i, desc := range entries {
		if i >= len(m.index.entries) {
			m.index.entries = append(m.index.entries, entry{Descriptor: desc})
		} else if e := &m.index.entries[i]; tagOf(e.Descriptor) != tagOf(desc) {
			*e = e.with(desc)
		}
	}
	return err
}
