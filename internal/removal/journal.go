package removal

import (
	"context"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// An index is deleted before its children, and a registry then has no way to show them.
// So a run first names them in a journal, which it deletes when it is done. A journal
// is a tagged index that lists nothing, since a listed manifest may not be deletable.
// It only says where to look: the next run checks for itself that nothing holds them.
const (
	annotationJournal = "io.github.affix-oci.deleting"
	// journalLength keeps a journal below 256,000 bytes, the lowest known limit for a manifest.
	journalLength = 1500
)

func journalTag(journal digest.Digest) string { return store.JournalPrefix + oci.Short(journal) }

// IsUnfinished reports whether the tags of a store show that a removal of tags was interrupted.
func IsUnfinished(tags []string) bool { return slices.ContainsFunc(tags, store.IsWorkTag) }

// writeJournals notes the children among the removals. It takes over the notes of earlier
// runs and deletes their journals, so that they do not pile up. It returns those that are there now.
func (e *execution) writeJournals(ctx context.Context) (journals []*oci.Manifest) {
	if !e.startsFromTags() {
		return nil
	}
	earlier := e.contents.journals
	// Where no tag could be removed, that of a journal would stay for good.
	if e.registry == nil || len(e.tagErrs) > 0 && len(e.tagsGone) == 0 {
		return earlier
	}
	for part := range slices.Chunk(e.toNoteDown(), journalLength) {
		index := oci.NewIndex(nil)
		index.Annotations = map[string]string{annotationJournal: strings.Join(part, " ")}
		journal, err := oci.Encode(index)
		if err == nil {
			err = e.store.PutManifest(ctx, journal, journalTag(journal.Digest))
		}
		if err != nil {
			if ctx.Err() == nil {
				notice.Warnf(ctx, "if this run is interrupted, untagged platforms may stay, since they could not be noted down: %v", err)
			}
			return append(journals, earlier...)
		}
		journals, e.watch.seen[journalTag(journal.Digest)] = append(journals, journal), store.Tag{Name: journalTag(journal.Digest)}
	}
	for _, old := range earlier {
		isRewritten := slices.ContainsFunc(journals, func(journal *oci.Manifest) bool { return journal.Digest == old.Digest })
		if !isRewritten && e.deleteJournal(ctx, old) != nil {
			journals = append(journals, old)
		}
	}
	return journals
}

// toNoteDown returns the sorted digests of what no tag will lead to once an index has gone.
func (e *execution) toNoteDown() (digests []string) {
	for _, r := range e.planned {
		for _, child := range r.toDelete().Children {
			if e.planned[child.Digest].Node != nil {
				digests = append(digests, string(child.Digest))
			}
		}
	}
	for _, desc := range e.contents.leftovers {
		if e.contents.Node(desc.Digest) != nil {
			digests = append(digests, string(desc.Digest))
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(digests)))
}

// closeJournals deletes the journals, unless something is left that only they lead to.
func (e *execution) closeJournals(ctx context.Context, journals []*oci.Manifest) {
	isLeft := func(r Removal) bool {
		fate, index := e.fates[r.name()], e.fates[string(r.with)]
		isUndone := fate == failed || fate == pending && e.isDue(r)
		return r.unheld && isUndone && len(r.Tags) == 0 && (r.with == "" || index.isGone())
	}
	if len(journals) > 0 && (ctx.Err() != nil || slices.ContainsFunc(e.Removals, isLeft)) {
		notice.Infof(ctx, "the tag %s notes what is left to delete, and goes when a run finishes", journalTag(journals[0].Digest))
		return
	}
	for _, journal := range journals {
		if err := e.deleteJournal(ctx, journal); err != nil {
			e.failures.add("tag "+strings.Join(e.tagsOfJournal(journal), ", "), err)
		}
	}
}

func (e *execution) deleteJournal(ctx context.Context, journal *oci.Manifest) error {
	err := fault.NotFound.Ignore(e.store.DeleteManifest(ctx, journal, store.Leave{}))
	if err == nil {
		e.fates[string(journal.Digest)] = vanished // and never put back
		e.noteGone(journal.Digest, e.tagsOfJournal(journal)...)
	}
	return err
}

func (e *execution) tagsOfJournal(journal *oci.Manifest) []string {
	if store.IsThrowaway(journal) {
		return e.planner.holders.TagsOf(journal.Digest)
	}
	return []string{journalTag(journal.Digest)}
}

// readJournals returns the journals among tags, and the manifests that they name. What a trial has left counts as an empty journal.
func readJournals(ctx context.Context, s store.ManifestReader, tags []store.Tag) (journals []*oci.Manifest, leftovers []oci.Descriptor, _ error) {
	for _, tag := range tags {
		if tag.Broken != nil || !store.IsWorkTag(tag.Name) {
			continue
		}
		m, err := s.Manifest(ctx, string(tag.Digest))
		if fault.NotFound.Ignore(err) != nil {
			return nil, nil, err
		}
		if err != nil || m.Annotations[annotationJournal] == "" && !store.IsThrowaway(m) {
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
