package removal

import (
	"context"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// An index is deleted before its children, and a registry then has no way to show them.
// So a run first names them in a journal, which it deletes when it is done. A journal
// is a tagged index that lists nothing, since a listed manifest may not be deletable.
// It only says where to look: the next run checks for itself that nothing holds them.
const (
	journalPrefix     = "affix-deleting-"
	annotationJournal = "io.github.affix-oci.deleting"
	// journalLength keeps a journal below 256,000 bytes, the lowest known limit for a manifest.
	journalLength = 1500
)

func journalTag(journal digest.Digest) string { return journalPrefix + oci.Short(journal) }

func isJournalTag(tag string) bool { return strings.HasPrefix(tag, journalPrefix) }

// IsUnfinished reports whether the tags of a store show that a removal of tags was interrupted.
func IsUnfinished(tags []string) bool { return slices.ContainsFunc(tags, isJournalTag) }

// writeJournals notes the children among the removals. It returns what it has written, even if it fails.
func writeJournals(ctx context.Context, s store.Writer, removals []Removal) (journals []*oci.Manifest, _ error) {
	listed := map[digest.Digest]bool{}
	for _, r := range removals {
		for _, child := range r.toDelete().Children {
			listed[child.Digest] = true
		}
	}
	var children []string
	for _, r := range removals {
		if listed[r.Digest] && !r.OnlyTag {
			children = append(children, string(r.Digest))
		}
	}
	slices.Sort(children)
	for part := range slices.Chunk(children, journalLength) {
		index := oci.NewIndex(nil)
		index.Annotations = map[string]string{annotationJournal: strings.Join(part, " ")}
		journal, err := oci.Encode(index)
		if err == nil {
			err = s.PutManifest(ctx, journal, journalTag(journal.Digest))
		}
		if err != nil {
			return journals, err
		}
		journals = append(journals, journal)
	}
	return journals, nil
}

// readJournals returns the journals among tags, and the manifests that they name.
func readJournals(ctx context.Context, s store.ManifestReader, tags []store.Tag) (journals []*oci.Manifest, leftovers []oci.Descriptor, _ error) {
	for _, tag := range tags {
		if tag.Broken != nil || tag.Name != journalTag(tag.Digest) {
			continue
		}
		m, err := s.Manifest(ctx, string(tag.Digest))
		if fault.NotFound.Ignore(err) != nil {
			return nil, nil, err
		}
		if err != nil || m.Annotations[annotationJournal] == "" {
			continue
		}
		journals = append(journals, m)
		for text := range strings.FieldsSeq(m.Annotations[annotationJournal]) {
			if d, ok := oci.AsDigest(text); ok {
				leftovers = append(leftovers, oci.Descriptor{Digest: d})
			}
		}
	}
	return journals, leftovers, nil
}

func deleteJournals(ctx context.Context, s store.Remover, journals []*oci.Manifest) error {
	return parallel.Limited(ctx, 1, journals, func(ctx context.Context, journal *oci.Manifest) error {
		return fault.NotFound.Ignore(s.DeleteManifest(ctx, journal, false))
	})
}
