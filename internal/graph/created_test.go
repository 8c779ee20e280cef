package graph_test

import (
	"net/http"
	"strings"
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

const (
	longAgo = "2020-01-01T00:00:00Z"
	today   = "2026-06-01T00:00:00Z"
)

// imageWith stores an image with this config, in which OLD and NEW stand for dates.
func imageWith(s *rig.Seeder, annotation, config string) *oci.Manifest {
	config = strings.NewReplacer("OLD", `"`+longAgo+`"`, "NEW", `"`+today+`"`).Replace(config)
	doc := ocispec.Manifest{MediaType: ocispec.MediaTypeImageManifest, Config: s.Blob([]byte(config)), Layers: []oci.Descriptor{}}
	doc.SchemaVersion, doc.Config.MediaType = 2, ocispec.MediaTypeImageConfig
	doc.Annotations = map[string]string{ocispec.AnnotationCreated: annotation}
	m, err := oci.Encode(doc)
	rig.Must(s.T, err)
	return s.Manifest(m, "")
}

func TestTheNewestDateCounts(t *testing.T) {
	p := rig.Start(t, rig.Olareg())
	s := &rig.Seeder{T: t, Store: p.Repository("app")}
	older, newer := imageWith(s, "", `{"created":OLD}`), imageWith(s, "", `{"created":NEW}`)
	appended, undated := imageWith(s, longAgo, `{"created":OLD,"history":[{"created":OLD},{}]}`), imageWith(s, "", `{}`)
	indexOf := func(annotation string, entries ...oci.Descriptor) *oci.Manifest {
		index := oci.NewIndex(entries)
		index.Annotations = map[string]string{ocispec.AnnotationCreated: annotation}
		m, err := oci.Encode(index)
		rig.Must(t, err)
		return m
	}
	attestation := undated.Descriptor
	attestation.Platform = &ocispec.Platform{OS: "unknown", Architecture: "unknown"}
	for name, c := range map[string]struct {
		*oci.Manifest
		want string
	}{
		"an inherited annotation":     {imageWith(s, longAgo, `{"created":NEW}`), today},
		"a new annotation":            {imageWith(s, today, `{"created":OLD}`), today},
		"a new label":                 {imageWith(s, longAgo, `{"created":OLD,"config":{"Labels":{"org.opencontainers.image.created":NEW}}}`), today},
		"a label that is no date":     {imageWith(s, "", `{"created":OLD,"config":{"Labels":{"org.opencontainers.image.created":"$DATE"}}}`), longAgo},
		"a label beside a fixed date": {imageWith(s, "", `{"created":"1970-01-01T00:00:00Z","config":{"Labels":{"org.opencontainers.image.created":OLD}}}`), ""},
		"a new step":                  {imageWith(s, "", `{"created":OLD,"history":[{},{"created":NEW},{"created":OLD}]}`), today},
		"a last step without a date":  {appended, ""},
		"a last step of the year 1":   {imageWith(s, "", `{"created":OLD,"history":[{"created":"0001-01-01T00:00:00Z"}]}`), ""},
		"a last step of 1970":         {imageWith(s, "", `{"history":[{"created":OLD},{"created":"1970-01-01T00:00:00Z"}]}`), ""},
		"the fixed date of 2000":      {imageWith(s, "", `{"created":"2000-01-01T00:00:00Z"}`), ""},
		"a fixed and a real date":     {imageWith(s, longAgo, `{"created":"1980-01-01T00:00:01Z"}`), longAgo},
		"a new second platform":       {s.Index("", older, newer), today},
		"a nested index":              {s.Index("", older, s.Index("", newer)), today},
		"an appended platform":        {indexOf(longAgo, older.Descriptor, appended.Descriptor), ""},
		"an undated platform":         {s.Index("", older, undated), ""},
		"only the index has a date":   {indexOf(longAgo, undated.Descriptor), longAgo},
		"a build attestation":         {indexOf("", older.Descriptor, attestation), longAgo},
		"a platform that is absent":   {indexOf("", older.Descriptor, oci.Describe(ocispec.MediaTypeImageManifest, []byte("absent"))), longAgo},
	} {
		want, _ := oci.ParseTime(c.want)
		if got, err := graph.NewView(s.Store).Created(t.Context(), c.Manifest); err != nil || !got.Equal(want) {
			t.Errorf("%s: %v, %v", name, got, err)
		}
	}

	index := s.Index("", newer, older)
	for _, pattern := range []string{"/blobs/" + string(older.Config.Digest), "/manifests/" + string(older.Digest)} {
		p.SetHabits(rig.On(pattern, rig.Refusal(http.StatusForbidden, "DENIED", "no")))
		if got, err := graph.NewView(s.Store).Created(t.Context(), index); !fault.Unauthorized.Matches(err) {
			t.Errorf("with %s refused: %v, %v", pattern, got, err)
		}
	}
	p.SetHabits(rig.On("/blobs/", rig.Refusal(http.StatusNotFound, "BLOB_UNKNOWN", "no")))
	if got, err := graph.NewView(s.Store).Created(t.Context(), index); err != nil || !got.IsZero() {
		t.Errorf("without a config: %v, %v", got, err)
	}
}
