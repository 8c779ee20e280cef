package attachment

import (
	"regexp"
	"strings"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
)

// An own tag is a tag that one referrer has to itself, so that no other writer can
// overwrite it. It is a registry's way to list that referrer. A copy therefore
// leaves the tag behind and takes the referrer, and a delete removes both.
var _ = register(Convention{
	Name: "own tag",
	Role: RoleOwn,
	ParseTag: func(tag string) (digest.Digest, bool) {
		subject, _, ok := ParseOwnTag(tag)
		return subject, ok
	},
	Accepts: func(tag string, _ digest.Digest, desc oci.Descriptor) bool {
		_, start, _ := ParseOwnTag(tag)
		_, hex, _ := strings.Cut(string(desc.Digest), ":")
		return strings.HasPrefix(hex, start) || desc.Digest == Vacancy().Digest
	},
})

// OwnTagDigits is how many hex digits of the referrer's digest an own tag holds.
const OwnTagDigits = 32

var ownTagPattern = regexp.MustCompile(`^(sha(?:256|384|512)-[0-9a-f]{64})\.([0-9a-f]{32})\.ref$`)

// OwnTag returns the own tag of a referrer of subject. It sorts just after the referrers tag.
func OwnTag(subject, referrer digest.Digest) string {
	return oci.ReferrersTag(subject) + "." + referrer.Encoded()[:OwnTagDigits] + ".ref"
}

// ParseOwnTag reports whether tag has the form of an own tag. It returns the subject,
// if the name holds all of its digest, and the first hex digits of the referrer's digest.
func ParseOwnTag(tag string) (subject digest.Digest, start string, ok bool) {
	match := ownTagPattern.FindStringSubmatch(tag)
	if match == nil {
		return "", "", false
	}
	return digestIn(match[1]), match[2], true
}

// Vacancy is an empty index. An own tag is moved to it if the tag blocks a delete and cannot be removed.
var Vacancy = sync.OnceValue(func() *oci.Manifest {
	index := oci.NewIndex(nil)
	index.Annotations = map[string]string{"io.github.affix-oci.vacant": "true"}
	m, _ := oci.Encode(index) // it is always the same, and valid
	return m
})
