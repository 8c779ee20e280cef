package oci

import (
	"regexp"
	"strings"
	"sync"

	"github.com/opencontainers/go-digest"
)

var (
	referrersTagPattern = regexp.MustCompile(`^sha(256|384|512)-[0-9a-f]{64}$`)
	ownTagPattern       = regexp.MustCompile(`^(sha(?:256|384|512)-[0-9a-f]{64})\.([0-9a-f]{32})\.ref$`)
	cosignSuffixes      = []string{"sig", "att", "sbom"}
)

// ReferrersTag names the index that lists the referrers of subject where there is no API.
func ReferrersTag(subject digest.Digest) string {
	algorithm, hex := subject.Algorithm().String(), subject.Encoded()
	return algorithm[:min(32, len(algorithm))] + "-" + hex[:min(64, len(hex))]
}

// ParseReferrersTag reports whether tag is a referrers tag. The subject is
// empty when the tag holds only the start of a longer digest.
func ParseReferrersTag(tag string) (subject digest.Digest, ok bool) {
	if whole := digestIn(tag); whole != "" {
		return whole, true
	}
	return "", referrersTagPattern.MatchString(tag)
}

// OwnTagDigits is how many hex digits of the referrer's digest an own tag holds.
const OwnTagDigits = 32

// OwnTag names the tag that a referrer of subject can have to itself. It sorts just after the referrers tag.
func OwnTag(subject, referrer digest.Digest) string {
	return ReferrersTag(subject) + "." + referrer.Encoded()[:OwnTagDigits] + ".ref"
}

// ParseOwnTag reports whether tag has the form of an own tag, and returns the
// subject as ParseReferrersTag does, and the start of the referrer's hex digits.
func ParseOwnTag(tag string) (subject digest.Digest, start string, ok bool) {
	match := ownTagPattern.FindStringSubmatch(tag)
	if match == nil {
		return "", "", false
	}
	return digestIn(match[1]), match[2], true
}

// OwnTagSubject reports whether tag is the own tag of the manifest d, and returns the subject as ParseOwnTag does.
func OwnTagSubject(tag string, d digest.Digest) (subject digest.Digest, ok bool) {
	subject, start, ok := ParseOwnTag(tag)
	return subject, ok && (strings.HasPrefix(d.Encoded(), start) || d == Vacancy().Digest)
}

// Vacancy is what an own tag is moved to where it cannot be removed, and stands in the way of a delete.
var Vacancy = sync.OnceValue(func() *Manifest {
	index := NewIndex(nil)
	index.Annotations = map[string]string{"io.github.affix-oci.vacant": "true"}
	m, _ := Encode(index) // it is always the same, and valid
	return m
})

// IsCosignContent reports whether desc can be what cosign keeps under a tag of subject.
func IsCosignContent(subject digest.Digest, desc Descriptor) bool {
	return !IsIndexType(desc.MediaType) && desc.Digest != subject
}

// CosignTags returns the tags under which cosign attaches to subject.
func CosignTags(subject digest.Digest) []string {
	var tags []string
	for _, suffix := range cosignSuffixes {
		if tag := subject.Algorithm().String() + "-" + subject.Encoded() + "." + suffix; len(tag) <= 128 {
			tags = append(tags, tag)
		}
	}
	return tags
}

// ParseCosignTag returns the subject that a cosign tag belongs to.
func ParseCosignTag(tag string) (subject digest.Digest, ok bool) {
	for _, suffix := range cosignSuffixes {
		if name, found := strings.CutSuffix(tag, "."+suffix); found {
			subject = digestIn(name)
		}
	}
	return subject, subject != ""
}

// CosignType is the artifact type that stands for what a cosign tag holds.
func CosignType(tag string) string {
	return "application/vnd.dev.cosign.artifact." + tag[strings.LastIndexByte(tag, '.')+1:] + ".v1+json"
}

// IsDigestTag reports whether tag has the form of a referrers tag, an own tag, a mark or
// a cosign tag. Only its content can tell whether it is one.
func IsDigestTag(tag string) bool {
	_, referrers := ParseReferrersTag(tag)
	_, cosign := ParseCosignTag(tag)
	return referrers || cosign || ownTagPattern.MatchString(tag) || markTagPattern.MatchString(tag)
}

// SubjectInTag returns the digest that a tag of any of those forms is named for, or "".
func SubjectInTag(tag string) digest.Digest {
	name, _, _ := strings.Cut(tag, ".")
	if !IsDigestTag(tag) {
		return ""
	}
	return digestIn(name)
}

// AsDigest returns reference as a digest, if it is one and not a tag.
func AsDigest(reference string) (digest.Digest, bool) {
	d, err := digest.Parse(reference)
	if err != nil {
		return "", false
	}
	return d, true
}

func digestIn(tag string) digest.Digest {
	if strings.Contains(tag, ":") {
		return ""
	}
	d, _ := AsDigest(strings.Replace(tag, "-", ":", 1))
	return d
}
