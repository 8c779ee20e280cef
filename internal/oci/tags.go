package oci

import (
	"regexp"
	"strings"

	"github.com/opencontainers/go-digest"
)

var referrersTagPattern = regexp.MustCompile(`^sha(256|384|512)-[0-9a-f]{64}$`)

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

// PinnedPrefix starts a tag that keeps a registry from collecting an image that is known only by its digest.
// The tag leaves out the algorithm, since sha256-<hex> stands for an attachment.
const PinnedPrefix = "pinned-"

var pinnedTagPattern = regexp.MustCompile(`^` + PinnedPrefix + `[0-9a-f]{64}$`)

// PinnedTag returns that tag for a digest.
func PinnedTag(d digest.Digest) string {
	_, hex, _ := strings.Cut(string(d), ":")
	return PinnedPrefix + hex[:min(64, len(hex))]
}

// IsPinnedTag reports whether a tag has that form.
func IsPinnedTag(tag string) bool { return pinnedTagPattern.MatchString(tag) }
