package e2e

import (
	"fmt"
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/test/rig"
)

func TestPlatformsAreChosenAsRuntimesChooseThem(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	seed := &rig.Seeder{T: t, Store: rig.Layout(t, sh.path("layout"), layout.ByEntry)}
	entry := func(name, platform string) oci.Descriptor {
		desc := oci.Plain(seed.Put(rig.Artifact{Name: name}).Descriptor)
		if platform != "" {
			parsed, err := oci.ParsePlatform(platform)
			rig.Must(t, err)
			desc.Platform = &parsed
		}
		return desc
	}
	attestation := func(of oci.Descriptor) oci.Descriptor {
		desc := entry(fmt.Sprint("about ", of.Digest), "unknown/unknown")
		desc.Annotations = map[string]string{"vnd.docker.reference.type": "attestation-manifest", "vnd.docker.reference.digest": string(of.Digest)}
		return desc
	}
	index := func(tag string, entries ...oci.Descriptor) oci.Descriptor {
		m, err := oci.Encode(oci.NewIndex(entries))
		rig.Must(t, err)
		return oci.Plain(seed.Manifest(m, tag).Descriptor)
	}
	v3, amd64, arm64, anywhere := entry("v3", "linux/amd64/v3"), entry("amd64", "linux/amd64"), entry("arm64", "linux/arm64"), entry("script", "")
	config := seed.Blob([]byte(`{"os":"linux","architecture":"s390x"}`))
	config.MediaType = ocispec.MediaTypeImageConfig
	doc := ocispec.Manifest{MediaType: ocispec.MediaTypeImageManifest, Config: config}
	doc.SchemaVersion = 2
	image, err := oci.Encode(doc)
	rig.Must(t, err)
	s390x := oci.Plain(seed.Manifest(image, "").Descriptor)
	multi := index("multi", v3, amd64, arm64, attestation(v3), attestation(amd64))
	index("nested", anywhere, s390x, multi)
	index("unclear", amd64, anywhere, entry("another", ""))
	kept := []string{string(amd64.Digest), string(arm64.Digest), string(attestation(amd64).Digest)}
	seed.Commit()

	for _, c := range []struct {
		tag, platform string
		want          oci.Descriptor
	}{
		{"multi", "linux/amd64", amd64}, {"multi", "linux/amd64/v4", v3}, {"multi", "linux/arm64/v8", arm64},
		{"nested", "linux/amd64", amd64}, {"nested", "linux/s390x", s390x}, {"nested", "linux/riscv64", anywhere},
	} {
		equal(t, c.tag+" "+c.platform, sh.affix("resolve", "--oci-layout", "layout:"+c.tag, "--platform", c.platform), string(c.want.Digest))
	}
	sh.try("resolve", "--oci-layout", "layout:nested", "--platform", "plan9/386").exits(0, "which names no platform")
	sh.try("resolve", "--oci-layout", "layout:multi", "--platform", "linux/arm/v7").exits(3, "there is linux/amd64/v3, linux/amd64, linux/arm64\n")
	sh.try("resolve", "--oci-layout", "layout:unclear", "--platform", "linux/arm64").exits(3, "2 entries for any platform")

	sh.affix("copy", "--from-oci-layout", "layout:multi", "--to-oci-layout", "narrow:v1", "--platform", "linux/amd64,linux/arm64/v8")
	var got []string
	for _, child := range decode[ocispec.Index](t, sh.affix("manifest", "fetch", "--oci-layout", "narrow:v1")).Manifests {
		got = append(got, string(child.Digest))
	}
	sameSet(t, "the narrowed index", got, kept...)
}
