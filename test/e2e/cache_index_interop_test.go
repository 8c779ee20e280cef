//go:build interop && unix

package e2e

import (
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

func TestDistribution3RefusesACacheIndex(t *testing.T) {
	t.Parallel()
	sh, app := newShell(t), rig.Start(t, rig.Distribution3).Host+"/app"
	seeder, at := layoutSeeder(t)
	layer := seeder.Blob([]byte("layer"))
	layer.MediaType = ocispec.MediaTypeImageLayerGzip
	cache, err := oci.Encode(oci.NewIndex([]oci.Descriptor{layer}))
	rig.Must(t, err)
	seeder.Manifest(cache, "cache")
	finish(seeder)

	// Until the blob is there, it really is missing.
	sh.write("cache.json", cache.Raw)
	sh.try("manifest", "push", app+":cache", "cache.json").exits(1, "Hint: push its blobs")
	sh.try("copy", "--from-oci-layout", at.name+":cache", app+":cache").exits(5, "an index that lists blobs.*Hint: .*image-manifest=true")
}
