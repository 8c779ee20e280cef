package e2e

import (
	"archive/tar"
	"bytes"
	"strings"
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/compression"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/test/rig"
)

// tarOfNames holds folders, and files whose content is their name.
func tarOfNames(t *testing.T, format compression.Format, names ...string) []byte {
	var buffer bytes.Buffer
	w, err := format.NewWriter(&buffer)
	rig.Must(t, err)
	archive := tar.NewWriter(w)
	for _, name := range names {
		content := name
		if strings.HasSuffix(name, "/") {
			content = ""
		}
		rig.Must(t, archive.WriteHeader(&tar.Header{Name: name, Mode: 0o755, Size: int64(len(content))}))
		_, err := archive.Write([]byte(content))
		rig.Must(t, err)
	}
	rig.Must(t, archive.Close())
	rig.Must(t, w.Close())
	return buffer.Bytes()
}

func TestModelPackLayersArePulledToTheirPaths(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	seed := &rig.Seeder{T: t, Store: rig.Layout(t, sh.path("layout"), layout.ByEntry)}
	layer := func(form, path string, data []byte) oci.Descriptor {
		desc := seed.Blob(data)
		desc.MediaType, desc.Annotations = "application/vnd.cncf.model.weight.v1."+form, map[string]string{"org.cncf.model.filepath": path}
		return desc
	}
	model := func(tag string, layers ...oci.Descriptor) {
		doc := ocispec.Manifest{MediaType: ocispec.MediaTypeImageManifest, ArtifactType: "application/vnd.cncf.model.manifest.v1+json", Config: seed.Blob([]byte("{}")), Layers: layers}
		doc.SchemaVersion, doc.Config.MediaType = 2, "application/vnd.cncf.model.config.v1+json"
		m, err := oci.Encode(doc)
		rig.Must(t, err)
		seed.Manifest(m, tag)
	}
	bundle := tarOfNames(t, compression.None, "one", "two")
	titled := layer("raw", "unused", []byte("titled"))
	titled.Annotations[ocispec.AnnotationTitle] = "titled"
	model("v1", titled, layer("raw", "weights/raw.bin", []byte("raw")),
		layer("tar", "weights/part.bin", tarOfNames(t, compression.None, "weights/", "weights/part.bin")),
		layer("tar+gzip", "config.json", tarOfNames(t, compression.Gzip, "./config.json")),
		layer("tar+zstd", "docs", tarOfNames(t, compression.Zstd, "docs/", "docs/README")),
		layer("tar", "bundle.tar", bundle))
	model("up", layer("raw", "../up", []byte("up")))
	model("stray", layer("tar", "a", tarOfNames(t, compression.None, "a", "b")))
	model("twice", layer("raw", "a", []byte("1")), layer("raw", "./a", []byte("2")))
	seed.Commit()

	for range 2 {
		if out := sh.affix("pull", "--oci-layout", "layout:v1", "-o", "out"); !strings.Contains(out, "Digest: ") {
			t.Errorf("a whole model ends with %q", out)
		}
		for name, want := range map[string]string{
			"titled": "titled", "weights/raw.bin": "raw", "weights/part.bin": "weights/part.bin",
			"config.json": "./config.json", "docs/README": "docs/README", "bundle.tar": string(bundle),
		} {
			sh.holds("out/"+name, []byte(want))
		}
	}
	equal(t, "one file", sh.affix("pull", "--oci-layout", "layout:v1", "--file", "weights/raw.bin", "-o", "-"), "raw")
	sh.try("pull", "--oci-layout", "layout:up", "-o", "out").exits(6, "outside the output directory")
	sh.try("pull", "--oci-layout", "layout:stray", "-o", "out").exits(6, "outside the directory")
	sh.try("pull", "--oci-layout", "layout:twice", "-o", "out").exits(1, "two different files have the same name")
}
