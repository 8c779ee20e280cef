package attachment

import (
	"encoding/json"
	"maps"
	"path"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
)

var cosignSuffixes = suffixes{".sig", ".att", ".sbom"}

// Cosign keeps signatures, attestations and an SBOM under the tags <alg>-<hex>.sig, .att and .sbom.
var Cosign = register(Convention{
	Name:     "cosign tag",
	Tie:      ByTag,
	Role:     RoleAttachment,
	ParseTag: cosignSuffixes.parse,
	Accepts:  isOtherManifest,
	TagsOf:   cosignSuffixes.tagsOf,
	Common:   true,
	Merge:    mergeCosign,
	Type:     func(tag string, _ *oci.Manifest) string { return CosignType(tag) },
})

// CosignTags returns the .sig, .att and .sbom tags of subject.
func CosignTags(subject digest.Digest) []string { return cosignSuffixes.tagsOf(subject) }

// CosignType returns the artifact type that cosign gives to the content of such a tag when it writes a referrer.
func CosignType(tag string) string {
	return "application/vnd.dev.cosign.artifact" + path.Ext(tag) + ".v1+json"
}

// mergeCosign keeps the signatures or attestations of both sides, of which each is a layer.
func mergeCosign(tag string, source, target *oci.Manifest) (*oci.Manifest, bool, error) {
	switch {
	case path.Ext(tag) == ".sbom":
		return nil, false, nil
	case len(layersBeyond(target, source)) == 0:
		return source, true, nil
	case len(layersBeyond(source, target)) == 0:
		return target, true, nil
	}
	var joined ocispec.Manifest
	if err := json.Unmarshal(target.Raw, &joined); err != nil {
		return nil, false, err
	}
	joined.Layers = append(joined.Layers, layersBeyond(source, target)...)
	merged, err := oci.Encode(joined)
	return merged, true, err
}

// layersBeyond returns the layers of a that b lacks. It compares annotations too, since they hold the signature.
func layersBeyond(a, b *oci.Manifest) []oci.Descriptor {
	return slices.DeleteFunc(slices.Clone(a.Layers), func(layer oci.Descriptor) bool {
		return slices.ContainsFunc(b.Layers, func(other oci.Descriptor) bool {
			return other.Digest == layer.Digest && maps.Equal(other.Annotations, layer.Annotations)
		})
	})
}
