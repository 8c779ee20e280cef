package attachment

import (
	"strings"

	"github.com/opencontainers/go-digest"
)

// With --attachment-tag-prefix, cosign puts any text before the name of its tags.
// They cannot be guessed, so they are found only in a list of tags.
var _ = register(Convention{
	Name: "prefixed cosign tag",
	Tie:  ByTag,
	Role: RoleAttachment,
	ParseTag: func(tag string) (digest.Digest, bool) {
		start := strings.LastIndex(tag, "sha256-")
		// In a layout, a whole image name can end in a cosign tag, and that is no prefix.
		if start <= 0 || strings.ContainsAny(tag, ":/") {
			return "", false
		}
		return cosignSuffixes.parse(tag[start:])
	},
	Accepts:    isOtherManifest,
	Standalone: true,
	Merge:      Cosign.Merge,
	Type:       Cosign.Type,
})
