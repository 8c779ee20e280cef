package layout

import (
	"cmp"
	"context"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/reference"
)

// localTag returns the tag in a full name of the repository that l stands for, and any other name as it is.
func (l *Layout) localTag(name string) string {
	if repository, tag, ok := reference.SplitFullName(name); ok && repository == l.repository {
		return tag
	}
	return name
}

// narrow leaves in the index only the entries of the one repository that is being changed, under their plain tags. It returns the others.
func (m *merge) narrow() (others []entry, _ error) {
	own, gone := m.layout.repository, m.staged.named()
	if own == "" {
		return nil, nil
	}
	all := m.index.entries
	m.index.entries = nil
	for _, e := range all {
		repository, tag := fullName(e.Descriptor)
		isNamedByDigest := tag == "" && isNamed(e.Descriptor)
		switch {
		case repository == own && !isNamedByDigest:
			desc := e.without(annotationRepository, annotationImageName).Descriptor
			desc.Annotations = withTag(desc.Annotations, tag)
			m.index.entries = append(m.index.entries, e.with(desc))
		case !gone[e.Digest] || (repository != "" && repository != own):
			others = append(others, e)
		case repository == "":
			heirs, err := m.layout.inOtherRepositories(e)
			if err != nil {
				return nil, err
			}
			others = append(others, heirs...)
		}
	}
	return others, nil
}

// inOtherRepositories returns an entry for each other repository that counts e as its own. Other tools attach without naming a repository.
func (l *Layout) inOtherRepositories(e entry) (entries []entry, _ error) {
	others, err := l.otherRepositories()
	for _, other := range others {
		snap, err := other.snapshot()
		if err != nil {
			return nil, err
		}
		if snap.byDigest[e.Digest] != nil {
			entries = append(entries, e.in(other.repository, tagOf(e.Descriptor)))
		}
	}
	return entries, err
}

// in returns the entry as one of a repository in a bundle. The tag may be empty.
func (e entry) in(repository, tag string) entry {
	desc := e.Descriptor
	desc.Annotations = withTag(desc.Annotations, "")
	if tag == "" {
		return e.with(inRepository(desc, repository, nil))
	}
	return e.with(inRepository(desc, repository, &Image{Tag: tag}))
}

// widen undoes narrow.
func (m *merge) widen(others []entry) {
	if m.layout.repository == "" {
		return
	}
	isPinned := m.staged.putByDigestAlone()
	for _, e := range m.index.entries {
		repository, tag := fullName(e.Descriptor)
		if isPinned[e.Digest] && !isNamed(e.Descriptor) {
			name := m.layout.repository + "@" + string(e.Digest)
			others = slices.DeleteFunc(others, func(other entry) bool { return tagOf(other.Descriptor) == name })
			desc := e.in(m.layout.repository, "").Descriptor
			others = append(others, e.with(inRepository(desc, m.layout.repository, &Image{Digest: e.Digest, Source: e.Digest})))
			continue
		}
		if repository != "" { // a new tag may name another repository
			takeName(others, repository+":"+tag)
		}
		others = append(others, e.in(cmp.Or(repository, m.layout.repository), cmp.Or(tag, tagOf(e.Descriptor))))
	}
	m.index.entries = others
}

// putByDigestAlone returns the new manifests that are neither attached to nor listed by another. A bundle names those by their digest.
func (s *staging) putByDigestAlone() map[digest.Digest]bool {
	alone := map[digest.Digest]bool{}
	for _, p := range s.puts {
		alone[p.manifest.Digest] = p.manifest.Subject == nil
	}
	for _, p := range s.puts {
		if p.tag != "" {
			delete(alone, p.manifest.Digest)
		}
		for _, child := range p.manifest.Children {
			delete(alone, child.Digest)
		}
	}
	return alone
}

func takeName(entries []entry, name string) {
	for i, e := range entries {
		if tagOf(e.Descriptor) == name {
			entries[i] = e.untagged()
		}
	}
}

// spareOtherRepositories takes out of deleted what an index of another repository still lists.
func (l *Layout) spareOtherRepositories(ctx context.Context, entries []oci.Descriptor, deleted map[digest.Digest]bool) error {
	if l.repository == "" {
		return nil
	}
	others := slices.DeleteFunc(entries, func(desc oci.Descriptor) bool {
		repository, _ := fullName(desc)
		return repository == l.repository
	})
	return traverse(ctx, others, l.loadIfSound, func(m *oci.Manifest) []oci.Descriptor {
		for _, listed := range m.Entries {
			delete(deleted, listed.Digest)
		}
		return m.Children
	})
}

// otherRepositories returns those of the bundle besides the one that l stands for.
func (l *Layout) otherRepositories() (others []*Layout, _ error) {
	names, err := l.whole.Repositories()
	for _, name := range names {
		if name != l.repository {
			others = append(others, l.whole.Repository(name))
		}
	}
	return others, err
}

// checkOwnBlob fails unless this repository of a bundle is the only one that names a blob.
func (l *Layout) checkOwnBlob(d digest.Digest) error {
	if _, err := l.NamedBlob(d); err != nil {
		return err
	}
	others, err := l.otherRepositories()
	for _, other := range others {
		_, err := other.NamedBlob(d)
		if err == nil {
			return fault.Usage.Errorf("%s uses this blob too, and a bundle holds it only once", other.repository)
		}
		if !fault.NotFound.Matches(err) {
			return err
		}
	}
	return err
}
