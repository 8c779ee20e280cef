package artifact_test

import (
	"bytes"
	"context"
	"errors"
	"testing"
	"time"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/artifact"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/test/rig"
)

func request(artifactType, content string) artifact.Request {
	layer := oci.Describe(ocispec.MediaTypeImageLayer, []byte(content))
	layer.Annotations = map[string]string{ocispec.AnnotationTitle: "file"}
	return artifact.Request{Type: artifactType, Layers: []store.Blob{store.BytesBlob(layer, []byte(content))}, Compatibility: artifact.Min}
}

// choosy is a store that refuses some manifests, as a registry does.
type choosy struct {
	store.Store
	refuses func(*oci.Manifest) bool
}

func (choosy) RefusesForms() bool { return true }

func (c choosy) PutManifest(ctx context.Context, m *oci.Manifest, tag string) error {
	if c.refuses(m) {
		return store.ErrFormRefused
	}
	return c.Store.PutManifest(ctx, m, tag)
}

func TestAPushTakesTheFirstFormThatIsAccepted(t *testing.T) {
	for want, refuses := range map[artifact.Form]func(*oci.Manifest) bool{
		artifact.ArtifactForm: func(*oci.Manifest) bool { return false },
		artifact.Image11:      func(m *oci.Manifest) bool { return m.MediaType == oci.MediaTypeArtifactManifest },
		artifact.Image10:      func(m *oci.Manifest) bool { return m.ArtifactType != "" },
	} {
		s, r := choosy{rig.Layout(t, t.TempDir(), layout.ByEntry), refuses}, request("a/b", "content")
		pushed, err := artifact.Push(t.Context(), s, r, []string{"v1"}, "")
		if err != nil || pushed.Form != want || pushed.Type() != "a/b" {
			t.Fatalf("want %s: %s, %v", want, pushed.Form, err)
		}
		r.Compatibility = artifact.None
		if _, err := artifact.Push(t.Context(), s, r, nil, ""); errors.Is(err, artifact.ErrOnlyFormRefused) == (want == artifact.ArtifactForm) {
			t.Errorf("with only one form allowed, where %s is taken: %v", want, err)
		}
	}
}

func TestReplaceLeavesOneOfAType(t *testing.T) {
	s := rig.Layout(t, t.TempDir(), layout.ByEntry)
	_, err := artifact.Push(t.Context(), s, request("a/app", "app"), []string{"v1"}, "")
	rig.Must(t, err)
	attach := func(artifactType, content string, day int, replace bool) {
		r := request(artifactType, content)
		r.Created = time.Date(2020, 1, day, 0, 0, 0, 0, time.UTC)
		_, err := artifact.Attach(t.Context(), s, "v1", []artifact.Request{r}, artifact.AttachOptions{Replace: replace})
		rig.Must(t, err)
	}
	pull := func(artifactType string) (string, error) {
		var out bytes.Buffer
		_, err := artifact.Pull(t.Context(), s, "v1", artifact.PullOptions{Selector: graph.Selector{Types: []string{artifactType}}, Stream: &out})
		return out.String(), err
	}
	attach("a/note", "note", 1, false)
	attach("a/scan", "first", 2, false)
	attach("a/scan", "second", 3, false)
	if _, err := pull("a/scan"); !errors.Is(err, artifact.ErrSeveralReferrers) {
		t.Fatal(err)
	}
	attach("a/scan", "third", 4, true)
	for artifactType, want := range map[string]string{"a/scan": "third", "a/note": "note"} {
		if got, err := pull(artifactType); got != want {
			t.Errorf("%s: %q, %v", artifactType, got, err)
		}
	}
}
