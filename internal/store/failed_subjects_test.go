package store_test

import (
	"errors"
	"net/http"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/split"
	"github.com/affix-oci/affix/test/rig"
)

func TestASubjectThatFailsLeavesTheOthersListed(t *testing.T) {
	unmarkable := func(t rig.T, subject digest.Digest) store.Store {
		refusing := rig.On("^PUT .*/manifests/"+attachment.MarkTag(subject, "subjects"), rig.Refusal(http.StatusForbidden, "DENIED", "no"))
		return rig.Start(t, rig.Olareg(rig.NoAPI), refusing).Repository("referrers")
	}
	for _, kind := range []string{"registry with tags", "layout with tags", "split"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			var subjects []*oci.Manifest
			for _, name := range []string{"bad", "a", "b"} {
				subjects = append(subjects, &oci.Manifest{Descriptor: oci.Describe(oci.MediaTypeDockerManifest, []byte(name))})
			}
			bad, want := subjects[0].Digest, fault.Unsupported
			seeder := &rig.Seeder{T: t}
			var s store.Store
			if kind == "split" {
				seeder.Store, want = unmarkable(t, bad), fault.Unauthorized
				s = split.New(rig.Stores["layout with entries"](t), seeder.Store, "subjects", "referrers").Attachments()
			} else {
				s = rig.Stores[kind](t)
				seeder.Store = s
				seeder.Put(rig.Artifact{Name: "in the way", Tag: oci.ReferrersTag(bad)})
				seeder.Commit()
			}
			changes := store.Changes{}
			for _, subject := range subjects {
				changes.Add(seeder.Put(rig.Artifact{Name: "sbom", Subject: subject}))
			}
			err := s.UpdateReferrers(t.Context(), changes)
			if failed, _ := errors.AsType[store.FailedSubjects](err); len(failed) != 1 || !want.Matches(err) || err.Error() != failed[bad].Error() {
				t.Fatalf("got %v", err)
			}
			rig.Must(t, s.Commit(t.Context()))
			for _, subject := range subjects[1:] {
				if listing, err := s.Manifest(t.Context(), oci.ReferrersTag(subject.Digest)); err != nil || len(listing.Entries) != 1 {
					t.Errorf("the listing of %s: %v", subject.Digest, err)
				}
			}
		})
	}
}
