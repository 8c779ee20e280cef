package attachment

import (
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
)

func TestHauledAttachmentsLoseTheNameOfTheirImage(t *testing.T) {
	for _, prefix := range []string{"dev.hauler/", cosignKinds} {
		entry := func(desc oci.Descriptor, kind, name string) oci.Descriptor {
			return annotated(desc, "kind", prefix+kind, ocispec.AnnotationRefName, name, annotationImageName, "|"+name)
		}
		got := tagsOf(Retag([]oci.Descriptor{
			entry(other, "sigs", "app:v1"),
			entry(other, "image", "db:v1"),
			entry(index, "imageIndex", "app:v1"),
			entry(other, "atts/"+image.Digest.Encoded(), "app:v1"),
			entry(other, "referrers/"+other.Digest.Encoded(), "app:v1"),
		}))
		if want := oci.ReferrersTag(index.Digest) + ".sig,db:v1|db:v1,app:v1|app:v1," + named + ".att,"; got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}
