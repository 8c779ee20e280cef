package attachment

import (
	"path"

	"github.com/affix-oci/affix/internal/oci"
)

// TypeSourceImage is only affix's name for a source image, which has the form of any image.
const TypeSourceImage = "application/vnd.konflux.source-image"

var konfluxSuffixes = suffixes{".src", ".dockerfile", ".containerfile"}

// Konflux, which builds Red Hat's images, keeps the source image and the Dockerfile
// of an image under the tags <alg>-<hex>.src, and .dockerfile or .containerfile.
var _ = register(Convention{
	Name:       "Konflux tag",
	Tie:        ByTag,
	Role:       RoleAttachment,
	ParseTag:   konfluxSuffixes.parse,
	Accepts:    isOtherManifest,
	TagsOf:     konfluxSuffixes.tagsOf,
	Standalone: true,
	Type: func(tag string, _ *oci.Manifest) string {
		if path.Ext(tag) == ".src" {
			return TypeSourceImage
		}
		return ""
	},
})
