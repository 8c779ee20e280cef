package attachment

import (
	"strings"
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
)

// signatures has one layer for each letter. As with cosign, only their annotations differ.
func signatures(t *testing.T, letters string) *oci.Manifest {
	doc := ocispec.Manifest{MediaType: ocispec.MediaTypeImageManifest, Config: other}
	for _, letter := range letters {
		doc.Layers = append(doc.Layers, annotated(other, "signature", string(letter)))
	}
	m, err := oci.Encode(doc)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func TestMergingKeepsTheSignaturesOfBothSides(t *testing.T) {
	for _, c := range [][3]string{{"ab", "a", "ab"}, {"a", "ba", "ba"}, {"ac", "ba", "bac"}} {
		merged, ok, err := Cosign.Merge(named+".sig", signatures(t, c[0]), signatures(t, c[1]))
		if err != nil || !ok || merged.Digest != signatures(t, c[2]).Digest {
			t.Errorf("%s onto %s: %v, %v", c[0], c[1], merged, err)
		}
	}
	if _, ok, _ := Cosign.Merge(named+".sbom", signatures(t, "a"), signatures(t, "b")); ok {
		t.Error("two SBOMs were merged")
	}
}

func tagsOf(entries []oci.Descriptor) string {
	var tags []string
	for _, entry := range entries {
		tags = append(tags, entry.Annotations[ocispec.AnnotationRefName]+entry.Annotations[annotationImageName])
	}
	return strings.Join(tags, ",")
}

func TestSavedEntriesGetTheirTags(t *testing.T) {
	entries := []oci.Descriptor{annotated(other, "kind", cosignKinds+"sigs"), annotated(image, "kind", cosignKinds+"image")}
	if got := tagsOf(Retag(entries)); got != named+".sig," || tagsOf(entries) != "," {
		t.Fatal(got, tagsOf(entries))
	}
}
