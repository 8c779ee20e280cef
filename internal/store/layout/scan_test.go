package layout_test

import (
	"bytes"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/test/rig"
)

func TestAReaderHoldsNobodyUpAndSurvivesAReplacedListing(t *testing.T) {
	dir := t.TempDir()
	seeder := &rig.Seeder{T: t, Store: rig.Layout(t, dir, layout.ByTag)}
	subject := seeder.Put(rig.Artifact{Name: "app", Tag: "v1"})
	first := seeder.Put(rig.Artifact{Name: "first", Subject: subject})
	seeder.Commit()
	reader, err := layout.Open(t.Context(), dir, layout.Options{})
	rig.Must(t, err)
	defer reader.Close()
	listing, err := reader.Resolve(t.Context(), oci.ReferrersTag(subject.Digest))
	rig.Must(t, err)

	seeder.Put(rig.Artifact{Name: "second", Subject: subject})
	seeder.Commit()
	if _, err := reader.StatBlob(t.Context(), listing.Digest); err == nil {
		t.Fatal("the superseded listing is still there")
	}
	if entries, err := reader.Referrers(t.Context(), subject.Digest, ""); !oci.Lists(entries, first.Digest) {
		t.Fatal(entries, err)
	}
}

func TestTheSearchForReferrersIsNotFooledByText(t *testing.T) {
	seeder := &rig.Seeder{T: t, Store: rig.Layout(t, t.TempDir(), layout.ByEntry)}
	subject, other := seeder.Put(rig.Artifact{Name: "app"}), seeder.Put(rig.Artifact{Name: "other"})
	template := seeder.Put(rig.Artifact{Name: "sbom", Subject: subject})
	for _, edit := range [][2]string{
		{`"subject"`, `"\u0073ubject"`},
		{`"subject":{`, `"subject" : { "annotations": {"decoy": "` + string(other.Digest) + `"},`},
	} {
		m, err := oci.Parse(bytes.Replace(template.Raw, []byte(edit[0]), []byte(edit[1]), 1), "", digest.Canonical)
		rig.Must(t, err)
		seeder.Manifest(m, "")
	}
	seeder.Commit()
	for d, want := range map[digest.Digest]int{subject.Digest: 3, other.Digest: 0} {
		if entries, err := seeder.Store.Referrers(t.Context(), d, ""); len(entries) != want {
			t.Errorf("%d referrers, want %d: %v", len(entries), want, err)
		}
	}
}
