package attachment

import (
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
)

func TestASOCIIndexIsNoPlatform(t *testing.T) {
	platform := annotated(image, "com.amazon.soci.index-digest", string(other.Digest))
	soci := annotated(other, "com.amazon.soci.image-manifest-digest", string(image.Digest))
	soci.Platform = &ocispec.Platform{OS: "linux", Architecture: "amd64"}
	links := InIndex([]oci.Descriptor{soci, platform})
	if len(links) != 1 || links[image.Digest][0].Digest != other.Digest || IsPlatform(soci) || !IsPlatform(platform) {
		t.Fatal(links)
	}
}
