package attachment

import (
	"slices"
	"testing"

	"github.com/affix-oci/affix/internal/oci"
)

func TestKonfluxTagsAreAttachments(t *testing.T) {
	dockerfile := &oci.Manifest{ArtifactType: "application/vnd.konflux.dockerfile"}
	_, rare := TagsToTry(image.Digest)
	for suffix, want := range map[string]string{".src": "application/vnd.konflux.source-image", ".dockerfile": dockerfile.ArtifactType} {
		link, ok := ByTagLink(named+suffix, other)
		if !ok || link.Subject != image.Digest || link.Type(dockerfile) != want || !slices.Contains(rare, named+suffix) {
			t.Errorf("%s: %+v", suffix, link)
		}
	}
}
