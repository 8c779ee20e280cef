package attachment

import (
	"path"

	"github.com/affix-oci/affix/internal/oci"
)

var konfluxSuffixes = suffixes{".src", ".dockerfile"}

// Konflux, which builds Red Hat's images, keeps the source image and the Dockerfile
// of an image under the tags <alg>-<hex>.src and .dockerfile.
var _ = register(Convention{
	Name:       "Konflux tag",
	Tie:        ByTag,
	Role:       RoleAttachment,
	ParseTag:   konfluxSuffixes.parse,
	Accepts:    isOtherManifest,
	TagsOf:     konfluxSuffixes.tagsOf,
	Standalone: true,
	// A source image has the form of any image, so this type is only affix's name for it.
	Type: func(tag string, _ *oci.Manifest) string {
		if path.Ext(tag) == ".src" {
			return "application/vnd.konflux.source-image"
		}
		return ""
	},
})
