package layout

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
)

// cosign save tags nothing, and says what each entry is in this annotation.
const (
	annotationKind = "kind"
	cosignKinds    = "dev.cosignproject.cosign/"
)

// cosignSuffixes gives the cosign tag that each kind of attachment was saved from.
var cosignSuffixes = map[string]string{cosignKinds + "sigs": ".sig", cosignKinds + "atts": ".att"}

func isFromCosign(desc oci.Descriptor) bool {
	return strings.HasPrefix(desc.Annotations[annotationKind], cosignKinds)
}

func isCosignImage(desc oci.Descriptor) bool {
	kind := desc.Annotations[annotationKind]
	return kind == cosignKinds+"image" || kind == cosignKinds+"imageIndex"
}

// spellOut returns the entries with what cosign save leaves implied: cosign tags
// on those it has, and after them entries for the referrers that lie in blobs
// alone. Reading assumes them and a commit writes them, so nothing else needs to
// know of cosign. Other layouts are returned as they are, and no blob is read.
func (l *Layout) spellOut(entries []oci.Descriptor) ([]oci.Descriptor, error) {
	if !slices.ContainsFunc(entries, isFromCosign) {
		return entries, nil
	}
	entries = tagCosignEntries(entries)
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

// tagCosignEntries takes signatures and attestations to be those of the image before them, or else of the first.
func tagCosignEntries(entries []oci.Descriptor) []oci.Descriptor {
	first := slices.IndexFunc(entries, isCosignImage)
	if first < 0 {
		return entries
	}
	entries = slices.Clone(entries)
	image := entries[first]
	for i, desc := range entries {
		if isCosignImage(desc) {
			image = desc
		}
		if suffix := cosignSuffixes[desc.Annotations[annotationKind]]; suffix != "" && tagOf(desc) == "" {
			entries[i].Annotations = withTag(desc.Annotations, strings.Replace(string(image.Digest), ":", "-", 1)+suffix)
		}
	}
	return entries
}

// referrerIn returns the blob d if it is a manifest with a subject.
func (l *Layout) referrerIn(d digest.Digest) (*oci.Manifest, error) {
	f, err := l.files.open(blobName(d))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil // removed since it was listed
	}
	if err != nil {
		return nil, err
	}
	defer f.Close()
	start := make([]byte, 64)
	if n, _ := f.ReadAt(start, 0); f.Size() > oci.MaxManifestSize || !bytes.HasPrefix(bytes.TrimSpace(start[:n]), []byte("{")) {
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

// spellOut writes what cosign save left implied, before any change can take away what implies it.
func (m *merge) spellOut() error {
	if !slices.ContainsFunc(m.index.entries, func(e entry) bool { return isFromCosign(e.Descriptor) }) {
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
