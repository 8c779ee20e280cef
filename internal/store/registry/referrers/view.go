package referrers

import (
	"context"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// view is what one writer believes the tag should list.
type view struct {
	order []digest.Digest // every entry seen, oldest first
	seen  map[digest.Digest]oci.Descriptor
	own   map[digest.Digest]bool // our own entries, which the index must have exactly as we do
	gone  map[digest.Digest]bool

	tidy, required bool
	// alive holds the entries that were found to exist when they went missing.
	alive map[digest.Digest]bool
	// restored holds the entries that we put back, to be checked again at the end.
	restored map[digest.Digest]bool
	written  bool
}

func newView(edit Edit) *view {
	v := &view{
		seen: map[digest.Digest]oci.Descriptor{}, own: map[digest.Digest]bool{}, gone: map[digest.Digest]bool{},
		alive: map[digest.Digest]bool{}, restored: map[digest.Digest]bool{}, tidy: edit.Tidy, required: edit.Required,
	}
	v.learn(Index{Entries: edit.Add})
	for _, entry := range edit.Add {
		v.own[entry.Digest], v.alive[entry.Digest] = true, true
	}
	for _, d := range edit.Remove {
		v.gone[d] = true
	}
	return v
}

func (v *view) learn(index Index) {
	for _, entry := range index.Entries {
		if _, known := v.seen[entry.Digest]; !known {
			v.order = append(v.order, entry.Digest)
		}
		if !v.own[entry.Digest] {
			v.seen[entry.Digest] = entry
		}
	}
}

// revive adds an entry whose manifest has just been seen, even if it was thought deleted.
func (v *view) revive(entry oci.Descriptor) {
	v.learn(Index{Entries: []oci.Descriptor{entry}})
	v.gone[entry.Digest], v.alive[entry.Digest] = false, true
}

// missing returns the entries that index should have and lacks.
func (v *view) missing(index Index) []digest.Digest {
	listed := oci.DigestSet(index.Entries)
	return slices.DeleteFunc(slices.Clone(v.order), func(d digest.Digest) bool { return listed[d] || v.gone[d] })
}

// isIdle reports whether there is no entry to add, remove or keep.
func (v *view) isIdle() bool { return len(v.seen)+len(v.gone) == 0 }

func (v *view) satisfiedBy(index Index) bool {
	if v.tidy && index.Digest != "" && len(index.Entries) == 0 {
		return false
	}
	return len(v.missing(index)) == 0 && !slices.ContainsFunc(index.Entries, func(entry oci.Descriptor) bool {
		return v.gone[entry.Digest] || v.own[entry.Digest] && !oci.SameEntry(entry, v.seen[entry.Digest])
	})
}

// merge returns the entries to write over index, keeping its order.
func (v *view) merge(index Index) []oci.Descriptor {
	var entries []oci.Descriptor
	for _, d := range append(digestsOf(oci.Unique(index.Entries)), v.missing(index)...) {
		if !v.gone[d] {
			entries = append(entries, v.seen[d])
		}
	}
	return entries
}

// unverified returns the missing entries that may have been deleted.
func (v *view) unverified(index Index) []digest.Digest {
	return slices.DeleteFunc(v.missing(index), func(d digest.Digest) bool { return v.alive[d] })
}

// verify asks which of the manifests still exist, and reports whether one does not.
func (v *view) verify(ctx context.Context, ask func(context.Context, digest.Digest) (bool, error), manifests []digest.Digest) (dropped bool, err error) {
	exists, err := parallel.Map(ctx, manifests, ask)
	if err != nil {
		return false, err
	}
	for i, d := range manifests {
		v.alive[d] = exists[i]
		if !exists[i] && v.own[d] && v.required {
			return false, Vanished(d)
		}
		if !exists[i] {
			v.gone[d], dropped = true, true
		}
	}
	return dropped, nil
}

func (v *view) wrote(over Index) {
	for _, d := range v.missing(over) {
		if !v.own[d] || v.written {
			v.restored[d] = true
		}
	}
	v.written = true
}

func (v *view) restoredEntries() []digest.Digest {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(v.restored)), func(d digest.Digest) bool { return v.gone[d] })
}

func digestsOf(entries []oci.Descriptor) []digest.Digest {
	digests := make([]digest.Digest, len(entries))
	for i, entry := range entries {
		digests[i] = entry.Digest
	}
	return digests
}
