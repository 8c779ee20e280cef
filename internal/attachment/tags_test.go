package attachment

import (
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
)

var (
	image = oci.Describe(ocispec.MediaTypeImageManifest, []byte("image"))
	other = oci.Describe(ocispec.MediaTypeImageManifest, []byte("other"))
	index = oci.Describe(ocispec.MediaTypeImageIndex, []byte("index"))
	// named is how tags spell the digest of image.
	named = oci.ReferrersTag(image.Digest)
)

func annotated(desc oci.Descriptor, keysAndValues ...string) oci.Descriptor {
	desc.Annotations = map[string]string{}
	for i := 0; i < len(keysAndValues); i += 2 {
		desc.Annotations[keysAndValues[i]] = keysAndValues[i+1]
	}
	return desc
}

func TestWhichNamesAreDigestTags(t *testing.T) {
	hex := strings.Repeat("a", 64)
	for tag, want := range map[string]bool{
		"sha256-" + hex: true, "sha512-" + hex: true, "sha256-" + hex + ".sig": true, "sha256-" + hex + ".sbom": true,
		"sha256-" + hex[1:]: false, "sha256-" + hex + ".tar": false, "sha256:" + hex: false, "md5-" + hex: false,
		"v1.sig": false, "sha256-" + strings.ToUpper(hex): false,
	} {
		if IsDigestTag(tag) != want {
			t.Errorf("%s: want %t", tag, want)
		}
	}
}

func TestARoleNeedsTheNameAndTheContent(t *testing.T) {
	for _, c := range []struct {
		tag  string
		desc oci.Descriptor
		want Role
	}{
		{named, index, RoleListing},
		{named, other, RoleUser},
		{oci.ReferrersTag(index.Digest), index, RoleUser},
		{named + ".att", other, RoleAttachment},
		{named + ".att", index, RoleUser},
		{named + ".sig", image, RoleUser},
		{OwnTag(image.Digest, other.Digest), other, RoleOwn},
		{OwnTag(image.Digest, other.Digest), Vacancy().Descriptor, RoleOwn},
		{OwnTag(image.Digest, other.Digest), index, RoleUser},
		{OwnTag(image.Digest, other.Digest), oci.Descriptor{}, RoleUser},
		{MarkTag(image.Digest, "example.com/app"), other, RoleMark},
		{MarkTag(image.Digest, "example.com/app"), index, RoleUser},
	} {
		role, subject := RoleOf(c.tag, c.desc)
		if role != c.want || (subject == image.Digest) != (role != RoleUser) {
			t.Errorf("%s on %s: role %d and subject %s, want role %d", c.tag, c.desc.MediaType, role, subject, c.want)
		}
	}
}

func TestNoTagIsTooLongForARegistry(t *testing.T) {
	if common, rare := TagsToTry(digest.SHA512.FromString("x")); len(common)+len(rare) > 0 {
		t.Fatal(common, rare)
	}
}
