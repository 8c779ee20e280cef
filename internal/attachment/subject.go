package attachment

import (
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
)

// Referrer is the convention of OCI 1.1: a manifest names its subject. A store
// lists such manifests through its API, or in an index under the referrers tag.
var Referrer = register(Convention{
	Name:     "referrer",
	Tie:      BySubject,
	Role:     RoleListing,
	ParseTag: oci.ParseReferrersTag,
	// Mirroring tools tag an image with its own digest, and that image may be an index.
	Accepts: func(tag string, _ digest.Digest, desc oci.Descriptor) bool {
		return oci.IsIndexType(desc.MediaType) && !strings.HasPrefix(tag, oci.ReferrersTag(desc.Digest))
	},
})

// BySubjectLink returns the link for an entry in the list of referrers of subject.
func BySubjectLink(subject digest.Digest, entry oci.Descriptor) Link {
	return Link{Descriptor: entry, Subject: subject, Convention: Referrer}
}
