package attachment

import (
	"regexp"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
)

// A mark is a tagged manifest in a referrers repository. It says that a subject is
// in another repository, so that a prune does not take its attachments for orphans.
// A whole mirror copies the marks. A mark is deleted after the last of those attachments.
var _ = register(Convention{
	Name: "mark",
	Role: RoleMark,
	ParseTag: func(tag string) (digest.Digest, bool) {
		referrersTag, ok := ParseMarkTag(tag)
		return digestIn(referrersTag), ok
	},
	Accepts: func(_ string, _ digest.Digest, desc oci.Descriptor) bool { return !oci.IsIndexType(desc.MediaType) },
})

// The annotations of a mark.
const (
	AnnotationMarkedSubject = "io.github.affix-oci.subject"
	AnnotationSubjectsRepo  = "io.github.affix-oci.subjects-repo"
	// AnnotationReferrersRepo is where the mark was written. In any other repository it is a mirror's copy.
	AnnotationReferrersRepo = "io.github.affix-oci.referrers-repo"
)

var markTagPattern = regexp.MustCompile(`^(sha(?:256|384|512)-[0-9a-f]{64})\.[0-9a-f]{12}\.apart$`)

// MarkTag returns the tag of the mark which says that subject is in subjectsRepo.
func MarkTag(subject digest.Digest, subjectsRepo string) string {
	return oci.ReferrersTag(subject) + "." + oci.Short(digest.FromString(subjectsRepo)) + ".apart"
}

// ParseMarkTag reports whether tag has the form of a mark's, and returns the referrers tag of its subject.
func ParseMarkTag(tag string) (referrersTag string, ok bool) {
	match := markTagPattern.FindStringSubmatch(tag)
	if match == nil {
		return "", false
	}
	return match[1], true
}

// IsMark reports whether m is a mark, and not a user's manifest under a tag of that form.
func IsMark(m *oci.Manifest) bool { return m.Annotations[AnnotationMarkedSubject] != "" }
