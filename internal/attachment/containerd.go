package attachment

import (
	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
)

// containerd, and so docker save, gives an attachment an entry of its own in index.json
// and names the subject in an annotation. The manifest itself need not have a subject field.
var _ = register(Convention{
	Name: "containerd entry",
	Tie:  ByLayout,
	SubjectOf: func(entry oci.Descriptor) digest.Digest {
		subject, _ := oci.AsDigest(entry.Annotations["io.containerd.manifest.subject"])
		return subject
	},
	Type: func(tag string, m *oci.Manifest) string {
		if m != nil && BuildAttestation.Recognises(m) {
			return BuildAttestation.Type(tag, m)
		}
		return ""
	},
})
