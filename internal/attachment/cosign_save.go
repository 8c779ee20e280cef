package attachment

import (
	"slices"
	"strings"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
)

// AnnotationKind is where cosign save says what an entry of index.json is. It tags nothing.
const AnnotationKind = "kind"

const cosignKinds = "dev.cosignproject.cosign/"

// savedSuffixes gives the tag that each kind of attachment was saved from.
var savedSuffixes = map[string]string{"sigs": ".sig", "atts": ".att", "sboms": ".sbom"}

var _ = register(Convention{Name: "cosign save", Retag: retagSaved})

// IsSavedEntry reports whether cosign save wrote this entry of index.json. It
// leaves the referrers of such a layout in blobs/, without an entry.
func IsSavedEntry(entry oci.Descriptor) bool {
	// hauler has used the same kinds, but it names each entry with a repository and a tag or digest.
	isHauled := entry.Annotations[annotationImageName] != "" || strings.Contains(entry.Annotations[ocispec.AnnotationRefName], ":")
	return strings.HasPrefix(entry.Annotations[AnnotationKind], cosignKinds) && !isHauled
}

// IsLayoutKind reports whether a kind in index.json would tell what an entry is attached to.
func IsLayoutKind(kind string) bool {
	return strings.HasPrefix(kind, cosignKinds) || strings.HasPrefix(kind, haulerKinds)
}

// ImpliesTag reports whether an entry of this kind stands for a tag.
func ImpliesTag(kind string) bool {
	name, saved := strings.CutPrefix(kind, cosignKinds)
	return saved && savedSuffixes[name] != ""
}

func isSavedImage(entry oci.Descriptor) bool {
	kind := entry.Annotations[AnnotationKind]
	return IsSavedEntry(entry) && (kind == cosignKinds+"image" || kind == cosignKinds+"imageIndex")
}

// retagSaved gives signatures and attestations to the image before them, or else to the first image.
func retagSaved(entries []oci.Descriptor) []oci.Descriptor {
	first := slices.IndexFunc(entries, isSavedImage)
	if first < 0 {
		return nil
	}
	entries = slices.Clone(entries)
	image := entries[first]
	for i, entry := range entries {
		if isSavedImage(entry) {
			image = entry
		}
		if kind := entry.Annotations[AnnotationKind]; ImpliesTag(kind) && entry.Annotations[ocispec.AnnotationRefName] == "" {
			entries[i] = withOnlyTag(entry, suffixTag(image.Digest, savedSuffixes[strings.TrimPrefix(kind, cosignKinds)]))
		}
	}
	return entries
}
