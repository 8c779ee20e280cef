package oci

import (
	"regexp"

	"github.com/opencontainers/go-digest"
)

// A mark is a manifest which says that a subject lives in another repository. These are its annotations.
const (
	AnnotationMarkedSubject = "io.github.affix-oci.subject"
	AnnotationSubjectsRepo  = "io.github.affix-oci.subjects-repo"
)

var markTagPattern = regexp.MustCompile(`^(sha(?:256|384|512)-[0-9a-f]{64})\.[0-9a-f]{12}\.apart$`)

// MarkTag names the mark of a subject that lives in the repository home.
func MarkTag(subject digest.Digest, home string) string {
	return ReferrersTag(subject) + "." + Short(digest.FromString(home)) + ".apart"
}

// ParseMarkTag reports whether tag has the form of a mark's, and returns the referrers tag of its subject.
func ParseMarkTag(tag string) (referrersTag string, ok bool) {
	match := markTagPattern.FindStringSubmatch(tag)
	if match == nil {
		return "", false
	}
	return match[1], true
}
