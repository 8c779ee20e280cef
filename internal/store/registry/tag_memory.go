package registry

import (
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
)

// tagMemory is what the registry has told this command about its tags, so that a
// tag move need not ask again. It never answers a read. A nil tagMemory notes
// nothing, which suits a repository that is only read.
type tagMemory struct {
	mu sync.Mutex
	// targets holds the digest that each tag points to, or "" for a tag that does not exist.
	targets map[string]digest.Digest
	// listed holds all tags, sorted, once hasList is set.
	listed  []string
	hasList bool
	// manifests holds the manifests that a tag points to or used to, as far as they were read.
	manifests map[digest.Digest]*oci.Manifest
	// deleted holds the manifests that this command has deleted, and not put again.
	deleted map[digest.Digest]bool
}

func newTagMemory() *tagMemory {
	return &tagMemory{targets: map[string]digest.Digest{}, manifests: map[digest.Digest]*oci.Manifest{}, deleted: map[digest.Digest]bool{}}
}

func (t *tagMemory) update(change func()) {
	if t != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		change()
	}
}

// noteAnswer notes the answer to a request for a tag or a digest.
func (t *tagMemory) noteAnswer(reference string, d digest.Digest, err error) {
	if _, byDigest := oci.AsDigest(reference); !byDigest && fault.NotFound.Ignore(err) == nil {
		t.update(func() { t.targets[reference] = d })
	}
}

func (t *tagMemory) noteList(sorted []string) {
	t.update(func() { t.listed, t.hasList = slices.Clone(sorted), true })
}

func (t *tagMemory) noteManifest(m *oci.Manifest) {
	t.update(func() { t.manifests[m.Digest] = m })
}

// noteDelete makes sure that a later tag move does not bring back what was deleted on purpose.
func (t *tagMemory) noteDelete(reference string) {
	t.noteAnswer(reference, "", nil)
	t.update(func() {
		delete(t.manifests, digest.Digest(reference))
		t.deleted[digest.Digest(reference)] = true
	})
}

func (t *tagMemory) notePut(d digest.Digest) { t.update(func() { delete(t.deleted, d) }) }

// hasDeleted holds even if a cache goes on showing the manifest under a tag.
func (t *tagMemory) hasDeleted(d digest.Digest) (has bool) {
	t.update(func() { has = t.deleted[d] })
	return has
}

// target returns the digest that a tag points to, or "" if the tag does not exist.
func (t *tagMemory) target(tag string) (d digest.Digest, known bool) {
	t.update(func() {
		d, known = t.targets[tag]
		if !known && t.hasList {
			_, exists := slices.BinarySearch(t.listed, tag)
			known = !exists
		}
	})
	return d, known
}

// manifest returns nil for a manifest that was not read.
func (t *tagMemory) manifest(d digest.Digest) (m *oci.Manifest) {
	t.update(func() { m = t.manifests[d] })
	return m
}

// tagsOf returns the tags that point to d, or nil unless every tag is known.
func (t *tagMemory) tagsOf(d digest.Digest) (tags []string) {
	t.update(func() {
		for _, tag := range t.listed {
			target, known := t.targets[tag]
			if !known {
				tags = nil
				return
			}
			if target == d {
				tags = append(tags, tag)
			}
		}
	})
	return tags
}
