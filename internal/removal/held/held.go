// Package held is the one rule for what must stay in a store. A manifest is held
// by a user's tag, by an index that stays, and by a subject that stays. What is
// missing or unreadable proves nothing, so what it might hold stays too.
package held

import (
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// Holders is what holds manifests in a store.
type Holders struct {
	Tags []store.Tag
	// Gaps is what the store names and could not show.
	Gaps []Gap
	// Protected holds the manifests that the caller wants to stay, each with the reason.
	Protected map[digest.Digest]string

	tagsOf   map[digest.Digest][]store.Tag
	listedBy map[digest.Digest][]digest.Digest
	noted    map[digest.Digest]*oci.Manifest
}

// Gap is a manifest of unknown content.
type Gap struct {
	oci.Descriptor
	// Name says where the store names it.
	Name string
	Err  error
}

// MayList reports whether the gap may be an index, and so hold any manifest.
func (g Gap) MayList() bool {
	return oci.IsIndexType(g.MediaType) || !oci.IsManifestType(g.MediaType) && !errors.Is(g.Err, oci.ErrSchema1)
}

// ErrUnknown reports that nothing can be shown to be unused.
var ErrUnknown = fault.Check.Errorf("what it holds is not known, so nothing is deleted")

// Refusal is the error of a removal that the gap stands in the way of.
func (g Gap) Refusal() error {
	return fmt.Errorf("%s cannot be read (%s): %w", g.Name, g.Err.Error(), ErrUnknown)
}

// Going is what a removal means to take, and which therefore holds nothing.
type Going struct {
	Manifests map[digest.Digest]bool
	// Tags are tags of attachments, which go because their subject does.
	Tags map[string]bool
}

// New returns the holders that are tags. Note adds the indexes.
func New(tags []store.Tag) *Holders {
	h := &Holders{
		Tags: tags, Protected: map[digest.Digest]string{},
		tagsOf: map[digest.Digest][]store.Tag{}, listedBy: map[digest.Digest][]digest.Digest{}, noted: map[digest.Digest]*oci.Manifest{},
	}
	for _, tag := range tags {
		h.tagsOf[tag.Digest] = append(h.tagsOf[tag.Digest], tag)
		if tag.Broken != nil {
			h.Gaps = append(h.Gaps, Gap{tag.Descriptor, "the tag " + tag.Name, tag.Broken})
		}
	}
	return h
}

// Note takes in a manifest that is no listing.
func (h *Holders) Note(m *oci.Manifest) {
	if h.noted[m.Digest] != nil {
		return
	}
	h.noted[m.Digest] = m
	for _, entry := range m.Entries {
		h.listedBy[entry.Digest] = append(h.listedBy[entry.Digest], m.Digest)
	}
}

// Add takes in the tags and indexes of a later look.
func (h *Holders) Add(more *Holders) {
	for _, tag := range more.Tags {
		h.tagsOf[tag.Digest] = append(h.tagsOf[tag.Digest], tag)
	}
	for _, m := range more.noted {
		h.Note(m)
	}
}

// TagsOf returns all tags of a manifest.
func (h *Holders) TagsOf(d digest.Digest) (names []string) {
	for _, tag := range h.tagsOf[d] {
		names = append(names, tag.Name)
	}
	return names
}

// IndexOf returns an index that lists d, or "".
func (h *Holders) IndexOf(d digest.Digest) digest.Digest {
	if indexes := h.listedBy[d]; len(indexes) > 0 {
		return indexes[0]
	}
	return ""
}

// Why returns what holds d apart from the subject that it names itself, or "" if nothing does.
func (h *Holders) Why(d digest.Digest, going Going) string {
	for _, tag := range h.tagsOf[d] {
		if tag.Role == attachment.RoleUser || tag.Role == attachment.RoleAttachment && !going.Tags[tag.Name] {
			return "it has the tag " + tag.Name
		}
	}
	for _, index := range h.listedBy[d] {
		if !going.Manifests[index] {
			return "the index " + oci.Short(index) + " lists it"
		}
	}
	return h.Protected[d]
}

// TagsAbove returns the sorted tags of the indexes that list d, directly or through other indexes.
func (h *Holders) TagsAbove(d digest.Digest) (names []string) {
	seen := map[digest.Digest]bool{}
	for queue := slices.Clone(h.listedBy[d]); len(queue) > 0; queue = queue[1:] {
		if index := queue[0]; !seen[index] {
			seen[index] = true
			names, queue = append(names, h.TagsOf(index)...), append(queue, h.listedBy[index]...)
		}
	}
	slices.Sort(names)
	return names
}

// Doubt fails if something that stays may be an index and cannot be read.
func (h *Holders) Doubt(going Going) error {
	for _, gap := range h.Gaps {
		if gap.MayList() && !going.Manifests[gap.Digest] {
			return gap.Refusal()
		}
	}
	return nil
}
