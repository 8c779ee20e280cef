package display

import (
	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/reference"
)

// Content is how every JSON result describes a manifest or a blob.
type Content struct {
	Reference    string            `json:"reference"`
	MediaType    string            `json:"mediaType"`
	Digest       digest.Digest     `json:"digest"`
	Size         int64             `json:"size"`
	Annotations  map[string]string `json:"annotations,omitempty"`
	ArtifactType string            `json:"artifactType,omitempty"`
}

// Describe returns the result for desc in the store that ref names.
func Describe(ref reference.Reference, desc oci.Descriptor) Content {
	return Content{ref.At(desc.Digest), desc.MediaType, desc.Digest, desc.Size, desc.Annotations, desc.ArtifactType}
}

func storeKind(ref reference.Reference) string {
	if ref.Layout != "" {
		return "[oci-layout] "
	}
	return "[registry] "
}

// Named is a reference as summary lines show it.
func Named(ref reference.Reference) string { return storeKind(ref) + ref.String() }

// NamedAt is Named for the content d.
func NamedAt(ref reference.Reference, d digest.Digest) string { return storeKind(ref) + ref.At(d) }

// Tagged writes a line for each tag but the first, which is already in the summary line.
func (c *Console) Tagged(tags []string) {
	for i, tag := range tags {
		if i > 0 {
			c.Linef("Tagged %s", tag)
		}
	}
}
