package attachment

import (
	"maps"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
)

// annotationImageName is where containerd and others keep the whole name of an entry of index.json.
const annotationImageName = "io.containerd.image.name"

// ByIndexLink returns the link that an entry of an index makes to another entry, if it makes one.
func ByIndexLink(entry oci.Descriptor) (Link, bool) { return entryLink(entry, ByIndex) }

// ByLayoutLink returns the link that an entry of index.json makes, if it makes one.
func ByLayoutLink(entry oci.Descriptor) (Link, bool) { return entryLink(entry, ByLayout) }

func entryLink(entry oci.Descriptor, tie Tie) (Link, bool) {
	if len(entry.Annotations) == 0 {
		return Link{}, false
	}
	for _, c := range conventions {
		if c.SubjectOf == nil || c.Tie != tie {
			continue
		}
		if subject := c.SubjectOf(entry); subject != "" && subject != entry.Digest {
			return Link{Descriptor: entry, Subject: subject, Convention: c}, true
		}
	}
	return Link{}, false
}

// InIndex returns the links among the entries of an index, by their subject.
func InIndex(entries []oci.Descriptor) map[digest.Digest][]Link {
	links := map[digest.Digest][]Link{}
	for _, entry := range entries {
		if link, ok := ByIndexLink(entry); ok {
			links[link.Subject] = append(links[link.Subject], link)
		}
	}
	return links
}

// IsPlatform reports whether an entry of an index is content of its own, and not
// about another entry. Builders give the latter the platform unknown/unknown.
func IsPlatform(entry oci.Descriptor) bool {
	_, attached := ByIndexLink(entry)
	unknown := entry.Platform != nil && entry.Platform.OS == "unknown" && entry.Platform.Architecture == "unknown"
	return !attached && !unknown
}

// BelongsInIndex returns the convention by which m is part of an index, if its form shows one, or nil.
func BelongsInIndex(m *oci.Manifest) *Convention {
	for _, c := range conventions {
		if c.Recognises != nil && c.Recognises(m) {
			return c
		}
	}
	return nil
}

// Retag returns the entries of index.json, with the tags that the tool which wrote
// them has only implied. The order stays.
func Retag(entries []oci.Descriptor) []oci.Descriptor {
	for _, c := range conventions {
		if c.Retag == nil {
			continue
		}
		if retagged := c.Retag(entries); retagged != nil {
			entries = retagged
		}
	}
	return entries
}

// withOnlyTag returns an entry of index.json whose one name is tag. An empty tag leaves it without a name.
func withOnlyTag(entry oci.Descriptor, tag string) oci.Descriptor {
	entry.Annotations = maps.Clone(entry.Annotations)
	delete(entry.Annotations, annotationImageName)
	delete(entry.Annotations, ocispec.AnnotationRefName)
	if tag != "" {
		entry.Annotations[ocispec.AnnotationRefName] = tag
	}
	return entry
}
