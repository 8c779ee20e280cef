package store

import (
	"regexp"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
)

// The tags that affix sets while it deletes start with these. A run that is killed can leave one behind.
const (
	JournalPrefix = "affix-deleting-"
	TrialPrefix   = "affix-trial-"
)

var workTag = regexp.MustCompile(`^(` + JournalPrefix + `[0-9a-f]{12}|` + TrialPrefix + `[a-z2-7]{12}-[ab])$`)

// IsWorkTag reports whether a tag is one of those.
func IsWorkTag(tag string) bool { return workTag.MatchString(tag) }

// IsThrowaway reports whether m is an empty manifest that affix has made only to delete it again.
func IsThrowaway(m *oci.Manifest) bool {
	return m.IsImage() && m.Subject == nil && m.Annotations[AnnotationRevision] != "" && m.Config.Digest == ocispec.DescriptorEmptyJSON.Digest
}
