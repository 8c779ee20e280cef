package attachment

import (
	"regexp"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
)

// Role is what a tag is for.
type Role int

// The roles. A tag is a user's unless both its name and its content fit another role.
const (
	RoleUser       Role = iota
	RoleListing         // it points to an index of referrers
	RoleAttachment      // it ties a manifest to the subject in its name
	RoleOwn             // it helps affix to find a referrer
	RoleMark            // it says that a subject is in another repository
)

// maxTagLength is the limit of the distribution spec.
const maxTagLength = 128

var digestInTag = regexp.MustCompile(`sha256-[0-9a-f]{64}|sha384-[0-9a-f]{96}|sha512-[0-9a-f]{128}`)

// parseTag returns the convention whose tags have this form, or nil.
func parseTag(tag string) (*Convention, digest.Digest) {
	if len(tag) < 64 { // too short for a digest, as nearly all tags are
		return nil, ""
	}
	for _, c := range conventions {
		if c.ParseTag == nil {
			continue
		}
		if subject, ok := c.ParseTag(tag); ok {
			return c, subject
		}
	}
	return nil, ""
}

// IsDigestTag reports whether a convention names its tags like this one. Only the
// content can tell whether the tag really is the convention's.
func IsDigestTag(tag string) bool {
	c, _ := parseTag(tag)
	return c != nil
}

// RoleByName returns the role that a tag has if its content fits, and the subject in its name.
func RoleByName(tag string) (Role, digest.Digest) {
	c, subject := parseTag(tag)
	if c == nil {
		return RoleUser, ""
	}
	return c.Role, subject
}

// RoleOf returns the role of a tag that points to desc, and its subject. For
// RoleListing the caller still has to read the index, since it may be an image.
func RoleOf(tag string, desc oci.Descriptor) (Role, digest.Digest) {
	c, subject := parseTag(tag)
	if c == nil || !c.Accepts(tag, subject, desc) {
		return RoleUser, ""
	}
	return c.Role, subject
}

// ByTagLink returns the link that a tag makes by pointing to desc, if it makes one.
func ByTagLink(tag string, desc oci.Descriptor) (Link, bool) {
	c, subject := parseTag(tag)
	if c == nil || c.Role != RoleAttachment || !c.Accepts(tag, subject, desc) {
		return Link{}, false
	}
	return Link{Descriptor: oci.Plain(desc), Subject: subject, Convention: c, Tag: tag}, true
}

// TagsToTry returns the attachment tags that subject can have: those of the
// common conventions, and those of the others.
func TagsToTry(subject digest.Digest) (common, rare []string) {
	for _, c := range conventions {
		switch {
		case c.TagsOf == nil:
		case c.Common:
			common = append(common, c.TagsOf(subject)...)
		default:
			rare = append(rare, c.TagsOf(subject)...)
		}
	}
	return common, rare
}

// NamedFor returns the digest that appears in a tag, whichever tool has made the tag, or "".
func NamedFor(tag string) digest.Digest {
	if len(tag) < 64 {
		return ""
	}
	return digestIn(digestInTag.FindString(tag))
}

// digestIn reads a digest that is written with a hyphen. It returns "" for any other text.
func digestIn(text string) digest.Digest {
	if strings.Contains(text, ":") {
		return ""
	}
	d, _ := oci.AsDigest(strings.Replace(text, "-", ":", 1))
	return d
}

// suffixes are the endings of tags that have the form <alg>-<hex><suffix>.
type suffixes []string

func (s suffixes) parse(tag string) (digest.Digest, bool) {
	for _, suffix := range s {
		if name, found := strings.CutSuffix(tag, suffix); found {
			subject := digestIn(name)
			return subject, subject != ""
		}
	}
	return "", false
}

func (s suffixes) tagsOf(subject digest.Digest) (tags []string) {
	for _, suffix := range s {
		if tag := suffixTag(subject, suffix); len(tag) <= maxTagLength {
			tags = append(tags, tag)
		}
	}
	return tags
}

func suffixTag(subject digest.Digest, suffix string) string {
	return strings.Replace(string(subject), ":", "-", 1) + suffix
}

// isOtherManifest accepts neither an index nor the subject itself, which is what people's own tags point to.
func isOtherManifest(_ string, subject digest.Digest, desc oci.Descriptor) bool {
	return !oci.IsIndexType(desc.MediaType) && desc.Digest != subject
}
