package layout

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/reference"
)

// annotationImageName is where Docker and containerd keep the whole name of an
// image. The tag holds only its last part, so several entries may share one.
const annotationImageName = "io.containerd.image.name"

func tagOf(desc oci.Descriptor) string { return desc.Annotations[ocispec.AnnotationRefName] }

func isNamed(desc oci.Descriptor) bool {
	return tagOf(desc) != "" || desc.Annotations[annotationImageName] != ""
}

// namesOf returns what an entry goes by: its tag, its whole name, and that name as people type it.
func namesOf(desc oci.Descriptor) []string {
	whole := desc.Annotations[annotationImageName]
	var names []string
	if tag := tagOf(desc); tag != "" {
		names = append(names, tag)
	}
	if whole == "" {
		return names
	}
	if _, isDigest := oci.AsDigest(whole); !isDigest {
		names = append(names, whole, reference.CanonicalName(whole))
	}
	if onHub, found := strings.CutPrefix(reference.CanonicalName(whole), reference.DockerHub+"/"); found {
		names = append(names, onHub, strings.TrimPrefix(onHub, "library/"))
	}
	return slices.Compact(names)
}

// isOnlyShortName reports whether name is the tag of an entry that has a whole name besides.
func isOnlyShortName(desc oci.Descriptor, name string) bool {
	others := namesOf(oci.Descriptor{Annotations: withTag(desc.Annotations, "")})
	return len(others) > 0 && !slices.Contains(others, name)
}

// pinnedName tells an entry from others that share all its names.
func pinnedName(desc oci.Descriptor) string {
	return cmp.Or(tagOf(desc), desc.Annotations[annotationImageName]) + "@" + string(desc.Digest)
}

// names finds the entries of index.json by what they go by.
type names struct {
	entries map[string]*oci.Descriptor
	// ambiguous holds the names that lead to different manifests.
	ambiguous map[string]bool
}

func indexNames(entries []oci.Descriptor) names {
	n := names{entries: make(map[string]*oci.Descriptor, len(entries)), ambiguous: map[string]bool{}}
	note := func(name string, desc *oci.Descriptor) {
		if other := n.entries[name]; other != nil && other.Digest != desc.Digest {
			n.ambiguous[name] = true
		}
		n.entries[name] = desc
	}
	for i := range entries {
		desc := &entries[i]
		if desc.Annotations[annotationImageName] != "" {
			for _, name := range namesOf(*desc) {
				note(name, desc)
			}
		} else if tag := tagOf(*desc); tag != "" {
			note(tag, desc) // nearly every entry of a large layout, and so without a list
		}
	}
	return n
}

// tagFor returns the name that a named entry is listed under: the first that leads to it alone.
func (n names) tagFor(desc oci.Descriptor) string {
	if tag := tagOf(desc); n.entries[tag] != nil && !n.ambiguous[tag] {
		return tag
	}
	for _, name := range namesOf(desc) {
		if !n.ambiguous[name] {
			return name
		}
	}
	return pinnedName(desc)
}

// find returns the one entry that goes by name.
func (s *snapshot) find(name, path string) (oci.Descriptor, error) {
	switch {
	case s.names.ambiguous[name]:
		sharing := slices.DeleteFunc(slices.Clone(s.entries), func(desc oci.Descriptor) bool { return !slices.Contains(namesOf(desc), name) })
		return oci.Descriptor{}, fault.Usage.Errorf("%q names several images in the layout %s: %w:%s", name, path, ErrAmbiguous, s.names.choices(sharing))
	case s.names.entries[name] != nil:
		return *s.names.entries[name], nil
	case strings.Contains(name, "@"):
		if i := slices.IndexFunc(s.entries, func(desc oci.Descriptor) bool { return isNamed(desc) && pinnedName(desc) == name }); i >= 0 {
			return s.entries[i], nil
		}
	case reference.CanonicalName(name) != name:
		return s.find(reference.CanonicalName(name), path)
	}
	return oci.Descriptor{}, fault.NotFound.Errorf("tag %q not found in the layout %s", name, path)
}

// ErrAmbiguous reports a reference that fits several images.
var ErrAmbiguous = fault.Usage.Errorf("choose one")

// choices lists entries for an error, each on a line.
func (n names) choices(entries []oci.Descriptor) (text string) {
	const most = 20
	for _, desc := range entries[:min(most, len(entries))] {
		text += "\n  " + string(desc.Digest)
		if isNamed(desc) && n.tagFor(desc) != pinnedName(desc) {
			text += fmt.Sprintf("  %q", n.tagFor(desc))
		}
	}
	if len(entries) > most {
		text += fmt.Sprintf("\n  and %d more", len(entries)-most)
	}
	return text
}

// naming returns the annotations by which desc has its names.
func naming(desc oci.Descriptor) map[string]string {
	found := map[string]string{}
	for key, value := range desc.Annotations {
		if key == ocispec.AnnotationRefName || key == annotationImageName || key == attachment.AnnotationKind && attachment.ImpliesTag(value) {
			found[key] = value
		}
	}
	return found
}

// untagged returns the entry without any of its names.
func (e entry) untagged() entry {
	return e.without(slices.Collect(maps.Keys(naming(e.Descriptor)))...)
}

func (e entry) without(keys ...string) entry {
	desc := e.Descriptor
	desc.Annotations = maps.Clone(desc.Annotations)
	for _, key := range keys {
		delete(desc.Annotations, key)
	}
	return e.with(desc)
}
