package oci

import (
	"github.com/opencontainers/go-digest"
)

// How BuildKit keeps SBOMs and provenance: as children of the index, beside the platforms.
const (
	annotationAttested      = "vnd.docker.reference.digest"
	annotationReferenceType = "vnd.docker.reference.type"
)

// IsBuildAttestation reports whether a child is something that BuildKit keeps
// beside the platforms of an index, and so no platform itself.
func IsBuildAttestation(child Descriptor) bool {
	return Attested(child) != "" || child.Platform != nil && child.Platform.OS == "unknown" && child.Platform.Architecture == "unknown"
}

// Attested returns the child of the same index that a build attestation is about, or "".
func Attested(child Descriptor) digest.Digest {
	if kind := child.Annotations[annotationReferenceType]; kind != "" && kind != "attestation-manifest" {
		return ""
	}
	return digest.Digest(child.Annotations[annotationAttested])
}

// AttestationsOf returns the children of an index that are build attestations of the child d.
func AttestationsOf(children []Descriptor, d digest.Digest) (found []Descriptor) {
	for _, child := range children {
		if Attested(child) == d && child.Digest != d {
			found = append(found, child)
		}
	}
	return found
}
