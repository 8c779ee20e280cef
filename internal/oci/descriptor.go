package oci

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
)

// Names that image-spec's Go package lacks.
const (
	MediaTypeArtifactManifest = "application/vnd.oci.artifact.manifest.v1+json"
	MediaTypeDockerManifest   = "application/vnd.docker.distribution.manifest.v2+json"
	MediaTypeDockerList       = "application/vnd.docker.distribution.manifest.list.v2+json"
	MediaTypeDockerConfig     = "application/vnd.docker.container.image.v1+json"
	MediaTypeBytes            = "application/octet-stream"

	AnnotationArtifactCreated = "org.opencontainers.artifact.created"
)

// ManifestTypes are the media types known to be manifests.
var ManifestTypes = []string{
	ocispec.MediaTypeImageManifest, ocispec.MediaTypeImageIndex,
	MediaTypeArtifactManifest, MediaTypeDockerManifest, MediaTypeDockerList,
}

// The grammar of RFC 6838, section 4.2.
var mediaTypePattern = regexp.MustCompile(`^[A-Za-z0-9][\w!#$&^.+-]*/[A-Za-z0-9][\w!#$&^.+-]*$`)

// IsMediaType reports whether s has the form type/subtype.
func IsMediaType(s string) bool { return len(s) <= 255 && mediaTypePattern.MatchString(s) }

// IsManifestType reports whether mediaType is one of ManifestTypes.
func IsManifestType(mediaType string) bool { return slices.Contains(ManifestTypes, mediaType) }

// MayBeManifest reports whether an entry of this type is to be read as a manifest.
// An index may also list blobs, as BuildKit's cache does.
func MayBeManifest(mediaType string) bool {
	return mediaType == "" || IsManifestType(mediaType) || strings.Contains(mediaType, ".manifest.") || strings.Contains(mediaType, ".image.index.")
}

// IsIndexType reports whether mediaType is an OCI index or a Docker manifest list.
func IsIndexType(mediaType string) bool {
	return mediaType == ocispec.MediaTypeImageIndex || mediaType == MediaTypeDockerList
}

// Plain keeps only the media type, digest and size.
func Plain(desc Descriptor) Descriptor {
	return Descriptor{MediaType: desc.MediaType, Digest: desc.Digest, Size: desc.Size}
}

// Describe returns the descriptor of data.
func Describe(mediaType string, data []byte) Descriptor {
	return Descriptor{MediaType: mediaType, Digest: digest.FromBytes(data), Size: int64(len(data))}
}

// Validate checks that desc is safe to build a path or URL from.
func Validate(desc Descriptor) error {
	if desc.Size < 0 {
		return fmt.Errorf("%s has the negative size %d", desc.Digest, desc.Size)
	}
	if err := desc.Digest.Validate(); err != nil {
		return fmt.Errorf("digest %q: %w", desc.Digest, err)
	}
	return nil
}

// Verifiable fails if the bytes that d names cannot be checked against it.
func Verifiable(d digest.Digest) error {
	if err := d.Validate(); errors.Is(err, digest.ErrDigestUnsupported) {
		return fault.Unsupported.Errorf("%s cannot be verified: affix does not know the algorithm %s", d, d.Algorithm())
	} else if err != nil {
		return fault.Check.Errorf("digest %q: %w", d, err)
	}
	return nil
}

// Verify compares the digest that content has with the one it should have.
func Verify(want, got digest.Digest) error {
	if want != got {
		return fault.Check.Errorf("digest mismatch: the content of %s hashes to %s", want, got)
	}
	return nil
}

// SameEntry reports whether two entries of a referrers list say the same.
func SameEntry(a, b Descriptor) bool {
	return a.Digest == b.Digest && a.MediaType == b.MediaType && a.Size == b.Size &&
		a.ArtifactType == b.ArtifactType && maps.Equal(a.Annotations, b.Annotations)
}

// Lists reports whether one of the entries has digest d.
func Lists(entries []Descriptor, d digest.Digest) bool {
	return slices.ContainsFunc(entries, func(e Descriptor) bool { return e.Digest == d })
}

// Unique keeps the first descriptor of each digest.
func Unique(descs []Descriptor) []Descriptor {
	seen := make(map[digest.Digest]bool, len(descs))
	var unique []Descriptor
	for _, desc := range descs {
		if !seen[desc.Digest] {
			seen[desc.Digest] = true
			unique = append(unique, desc)
		}
	}
	return unique
}

// Title is the file name that a layer carries, if any.
func Title(desc Descriptor) string { return desc.Annotations[ocispec.AnnotationTitle] }

// IsForeign reports whether a layer is meant to live outside the registry.
func IsForeign(desc Descriptor) bool {
	return len(desc.URLs) > 0 || strings.Contains(desc.MediaType, ".nondistributable.") || strings.Contains(desc.MediaType, ".rootfs.foreign.")
}

// Short returns the first 12 hex digits of d.
func Short(d digest.Digest) string {
	_, hex, _ := strings.Cut(string(d), ":")
	return hex[:min(12, len(hex))]
}

// DigestSet returns the digests of entries, for looking up many.
func DigestSet(entries []Descriptor) map[digest.Digest]bool {
	set := make(map[digest.Digest]bool, len(entries))
	for _, entry := range entries {
		set[entry.Digest] = true
	}
	return set
}
