package attachment

import (
	"cmp"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
)

// The artifact types of a build attestation.
const (
	TypeInToto           = "application/vnd.in-toto+json"
	TypeBuildAttestation = "application/vnd.docker.attestation.manifest.v1+json"
)

// BuildAttestation is how BuildKit keeps SBOMs and provenance: as entries of the
// index, beside the platform that each is about.
var BuildAttestation = register(Convention{
	Name: "build attestation",
	Tie:  ByIndex,
	SubjectOf: func(entry oci.Descriptor) digest.Digest {
		if kind := entry.Annotations["vnd.docker.reference.type"]; kind != "" && kind != "attestation-manifest" {
			return ""
		}
		return digest.Digest(entry.Annotations["vnd.docker.reference.digest"])
	},
	// Most of them pose as images, and only their layers have a telling type.
	Type: func(_ string, m *oci.Manifest) string {
		if m == nil {
			return TypeInToto
		}
		return cmp.Or(m.ArtifactType, TypeInToto)
	},
	Aliases: []string{TypeInToto, TypeBuildAttestation},
	Recognises: func(m *oci.Manifest) bool {
		return m.ArtifactType == TypeBuildAttestation || m.IsImage() && slices.ContainsFunc(m.Layers, func(layer oci.Descriptor) bool {
			return layer.Annotations["in-toto.io/predicate-type"] != ""
		})
	},
})
