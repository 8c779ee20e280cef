package attachment

import (
	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
)

// A SOCI index of version 2 lets a runtime load an image lazily. It has no subject field.
// The image index lists it under the platform of its image, and names that image in an annotation.
var _ = register(Convention{
	Name: "SOCI index",
	Tie:  ByIndex,
	SubjectOf: func(entry oci.Descriptor) digest.Digest {
		return digest.Digest(entry.Annotations["com.amazon.soci.image-manifest-digest"])
	},
	Recognises: func(m *oci.Manifest) bool { return m.Type() == "application/vnd.amazon.soci.index.v2+json" },
})
