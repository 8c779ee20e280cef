package layout

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/reference"
	"github.com/affix-oci/affix/internal/store"
)

const (
	// annotationRepository says which repository of a bundle an entry belongs to.
	// A referrer has no name that could tell.
	annotationRepository = "io.github.affix-oci.repository"
	// annotationSourceDigest holds the digest that an image had before platforms were picked from it.
	annotationSourceDigest = "io.github.affix-oci.source-digest"
	// annotationPinned marks an image that was asked for as TAG@DIGEST, so that something may pull it by that digest.
	annotationPinned = "io.github.affix-oci.pinned"
)

// inRepository makes desc an entry of a bundle. image is nil for an entry without a name.
func inRepository(desc oci.Descriptor, repository string, image *Image) oci.Descriptor {
	if repository == "" {
		return desc
	}
	desc.Annotations[annotationRepository] = repository
	if image == nil {
		return desc
	}
	name := repository + ":" + image.Tag
	if image.Tag == "" {
		name = repository + "@" + string(image.Digest)
	}
	desc.Annotations[ocispec.AnnotationRefName], desc.Annotations[annotationImageName] = name, name
	if image.IsPinned {
		desc.Annotations[annotationPinned] = "true"
	}
	if image.Source != image.Digest {
		desc.Annotations[annotationSourceDigest] = string(image.Source)
	}
	return desc
}

// hideName moves the tag of an attachment in a bundle out of the annotations that name an image.
// containerd unpacks every entry that has a name, and stops at a signature.
// Every release that reads bundles takes a tag from the annotation of the repository.
func hideName(desc oci.Descriptor) oci.Descriptor {
	repository, tag := fullName(desc)
	if role, _ := attachment.RoleOf(tag, desc); role == attachment.RoleUser || desc.Annotations[annotationRepository] != repository {
		return desc
	}
	desc.Annotations = withTag(desc.Annotations, "")
	delete(desc.Annotations, annotationImageName)
	desc.Annotations[annotationRepository] = repository + ":" + tag
	return desc
}

// showName undoes hideName, in the annotations of an entry that has just been read.
func showName(desc oci.Descriptor) {
	name := desc.Annotations[annotationRepository]
	if repository, tag := reference.SplitEntryName(name); repository != "" && !isNamed(desc) {
		inRepository(desc, repository, &Image{Tag: tag})
	}
}

// fullName returns the repository that an entry belongs to, if any, and its tag there.
func fullName(desc oci.Descriptor) (repository, tag string) {
	// In the tag's annotation, a name such as team/app need not start with a host.
	refName := tagOf(desc)
	if !reference.StartsWithRegistry(refName) {
		refName = ""
	}
	for _, name := range []string{desc.Annotations[annotationImageName], refName, desc.Annotations[annotationRepository]} {
		if repository, tag, ok := reference.SplitFullName(name); ok {
			return repository, tag
		}
	}
	return "", ""
}

func (s *snapshot) byRepository() map[string][]oci.Descriptor {
	s.sortByRepository.Do(func() {
		s.repositories = map[string][]oci.Descriptor{}
		for _, desc := range s.entries {
			repository, _ := fullName(desc)
			s.repositories[repository] = append(s.repositories[repository], desc)
		}
	})
	return s.repositories
}

// Repositories returns those that the entries are named for, such as ghcr.io/team/web, sorted.
func (l *Layout) Repositories() ([]string, error) {
	snap, err := l.snapshot()
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(slices.Sorted(maps.Keys(snap.byRepository())), func(name string) bool { return name == "" }), nil
}

// IsBundle reports whether affix wrote the layout with full references.
func (l *Layout) IsBundle() bool {
	snap, err := l.snapshot()
	return err == nil && l.whole == nil && slices.ContainsFunc(snap.entries, func(desc oci.Descriptor) bool { return desc.Annotations[annotationRepository] != "" })
}

// Repository returns one of Repositories as a store for reading. It has plain tags,
// and only the attachments of that repository. Closing it leaves l open.
func (l *Layout) Repository(name string) *Layout {
	return &Layout{path: l.path, opts: Options{Access: store.Read}, files: l.files, budget: l.budget, base: l.base, repository: name, whole: l, isBorrowed: true}
}

// Image is a tag of a repository, or a manifest that is named by its digest.
type Image struct {
	Tag    string
	Digest digest.Digest
	// Source is the digest that it has in the registry that it came from.
	Source digest.Digest
	// IsPinned is set for a tag that was asked for together with its digest.
	IsPinned bool
}

// Images returns what has a name in a repository of the layout, attachment tags included.
func (l *Layout) Images(repository string) (images []Image, _ error) {
	snap, err := l.snapshot()
	if err != nil {
		return nil, err
	}
	for _, desc := range snap.byRepository()[repository] {
		if _, tag := fullName(desc); isNamed(desc) {
			source := cmp.Or(digest.Digest(desc.Annotations[annotationSourceDigest]), desc.Digest)
			images = append(images, Image{tag, desc.Digest, source, desc.Annotations[annotationPinned] != ""})
		}
	}
	return images, nil
}

// Strays returns the entries that are part of no repository, such as an image that docker save wrote by its ID.
func (l *Layout) Strays() (names []string, _ error) {
	snap, err := l.snapshot()
	if err != nil {
		return nil, err
	}
	strays, isBundle := slices.Clone(snap.byRepository()[""]), l.IsBundle()
	for repository := range snap.byRepository() {
		if repository == "" || len(strays) == 0 {
			continue
		}
		part := l.Repository(repository)
		own, err := part.snapshot()
		if err != nil {
			return nil, err
		}
		reached, err := own.reachable(part)
		if err != nil {
			return nil, err
		}
		strays = slices.DeleteFunc(strays, func(desc oci.Descriptor) bool {
			_, hasName := own.names.entries[tagOf(desc)]
			// In a bundle, a plain tag may be that of another repository with the same image.
			isCovered := hasName && (!isBundle || attachment.IsDigestTag(tagOf(desc)))
			return reached.digests[desc.Digest] && (isCovered || !isNamed(desc))
		})
	}
	for _, desc := range strays {
		names = append(names, cmp.Or(desc.Annotations[annotationImageName], tagOf(desc), string(desc.Digest)))
	}
	return names, nil
}

// repositorySnapshot is the index.json that the repository would have in a layout of its own.
func (l *Layout) repositorySnapshot() (*snapshot, error) {
	whole, err := l.whole.snapshot()
	if err != nil {
		return nil, err
	}
	var entries []oci.Descriptor
	for _, desc := range whole.byRepository()[l.repository] {
		_, tag := fullName(desc)
		desc.Annotations = withTag(desc.Annotations, tag)
		delete(desc.Annotations, annotationRepository)
		delete(desc.Annotations, annotationImageName)
		if tag != "" {
			desc.Annotations[annotationImageName] = l.repository + ":" + tag
		}
		entries = append(entries, desc)
	}
	entries = withLastOfEachAttachmentTag(entries)
	// An attachment's tag of no repository must not hide the repository's own.
	own := indexNames(entries)
	others := slices.DeleteFunc(slices.Clone(whole.byRepository()[""]), func(desc oci.Descriptor) bool {
		taken := own.entries[tagOf(desc)]
		return taken != nil && taken.Digest != desc.Digest
	})
	if entries, err = l.adopt(entries, others); err != nil {
		return nil, err
	}
	return newSnapshot(whole.version, entries), nil
}

// withLastOfEachAttachmentTag leaves such a tag to its last entry. An earlier release adds a second one to a bundle directory.
func withLastOfEachAttachmentTag(entries []oci.Descriptor) []oci.Descriptor {
	isTaken := map[string]bool{}
	for i, desc := range slices.Backward(entries) {
		if role, _ := attachment.RoleOf(tagOf(desc), desc); role != attachment.RoleAttachment {
			continue
		}
		if isTaken[tagOf(desc)] {
			entries[i] = entry{Descriptor: desc}.untagged().Descriptor
		}
		isTaken[tagOf(desc)] = true
	}
	return entries
}

// adopt adds the entries of no repository that are attached to something in entries. Other tools write attachments so.
func (l *Layout) adopt(entries, others []oci.Descriptor) ([]oci.Descriptor, error) {
	if len(others) == 0 {
		return entries, nil
	}
	attached := map[digest.Digest][]oci.Descriptor{}
	for _, desc := range others {
		subject, err := l.subjectOf(desc)
		if err != nil {
			return nil, err
		}
		if subject != "" {
			attached[subject] = append(attached[subject], desc)
		}
	}
	err := l.walkManifests(entries, func(m *oci.Manifest) []oci.Descriptor {
		entries = append(entries, attached[m.Digest]...)
		return slices.Concat(m.Children, attached[m.Digest])
	})
	return entries, err
}

// subjectOf returns what an entry is attached to, or lists the referrers of, or "".
func (l *Layout) subjectOf(desc oci.Descriptor) (digest.Digest, error) {
	if link, ok := attachment.ByLayoutLink(desc); ok {
		return link.Subject, nil
	}
	m, err := l.loadIfSound(desc)
	if m != nil && m.Subject != nil {
		return m.Subject.Digest, nil
	}
	return cmp.Or(annotatedSubject(desc), attachment.NamedFor(tagOf(desc))), err
}

// reach is what the entries lead to. doubt is set if an index on the way cannot be opened.
type reach struct {
	digests map[digest.Digest]bool
	// blobSizes holds the blobs that those manifests name.
	blobSizes map[digest.Digest]int64
	doubt     error
}

func (s *snapshot) reachable(l *Layout) (reach, error) {
	return s.reached.get(func() (reach, error) {
		var mu sync.Mutex
		r := reach{digests: oci.DigestSet(s.entries), blobSizes: map[digest.Digest]int64{}}
		read := func(desc oci.Descriptor) (*oci.Manifest, error) {
			m, err := l.loadIfSound(desc)
			if err == nil || !l.staysClosed(desc.Digest) {
				return m, err
			}
			mu.Lock()
			defer mu.Unlock()
			if oci.IsIndexType(desc.MediaType) {
				r.doubt = err
			}
			return nil, nil
		}
		err := traverse(context.Background(), s.entries, read, func(m *oci.Manifest) []oci.Descriptor {
			maps.Copy(r.digests, oci.DigestSet(m.Entries))
			for _, blob := range m.Blobs() {
				r.blobSizes[blob.Digest] = blob.Size
			}
			return m.Children
		})
		return r, err
	})
}

// NamedBlob returns a blob that a manifest of the layout names, whether or not it is there.
// The repositories of a bundle share their files, so only this tells whose a blob is.
func (l *Layout) NamedBlob(d digest.Digest) (oci.Descriptor, error) {
	snap, err := l.snapshot()
	if err != nil {
		return oci.Descriptor{}, err
	}
	reached, err := snap.reachable(l)
	size, isNamed := reached.blobSizes[d]
	if !isNamed {
		return oci.Descriptor{}, cmp.Or(err, reached.doubt, fault.NotFound.Errorf("no manifest in the layout %s names %s", l.path, d))
	}
	return oci.Descriptor{MediaType: oci.MediaTypeBytes, Digest: d, Size: size}, nil
}

// Origin returns the repository of a bundle that l stands for, or "" for a whole layout.
func (l *Layout) Origin() string { return l.repository }

// Narrow makes l stand for one repository, which need not be there yet. What is then written or deleted concerns only that repository.
func (l *Layout) Narrow(name string) *Layout {
	l.whole = &Layout{path: l.path, files: l.files, budget: l.budget, base: l.base, loaded: l.loaded}
	l.repository, l.loaded = name, nil
	return l
}

// walkManifests skips what is missing or damaged. That fails later, when it is needed.
func (l *Layout) walkManifests(roots []oci.Descriptor, visit func(*oci.Manifest) []oci.Descriptor) error {
	return traverse(context.Background(), roots, l.loadIfSound, visit)
}

// addBundled adds the staged entries of repositories. An entry whose name moves stays in its repository without a name.
func (m *merge) addBundled() {
	if len(m.staged.bundled) == 0 {
		return
	}
	moving := map[string]digest.Digest{}
	for _, e := range m.staged.bundled {
		if isNamed(e.Descriptor) {
			moving[tagOf(e.Descriptor)] = e.Digest
		}
	}
	seen := map[string]bool{}
	var merged []entry
	for _, e := range slices.Concat(m.index.entries, m.staged.bundled) {
		name := cmp.Or(e.Annotations[annotationImageName], tagOf(e.Descriptor))
		if heir, moves := moving[name]; moves && heir != e.Digest {
			e, name = e.untagged(), ""
		}
		repository := e.Annotations[annotationRepository]
		key := strings.Join([]string{repository, name, string(e.Digest)}, " ")
		if repository == "" || !seen[key] {
			merged = append(merged, e)
		}
		seen[key] = true
	}
	m.index.entries = merged
}
