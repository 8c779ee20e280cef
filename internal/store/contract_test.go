package store_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/download"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/cache"
	"github.com/affix-oci/affix/internal/store/split"
	"github.com/affix-oci/affix/test/rig"
)

var contract = map[string]func(*testing.T, store.Store, *rig.Seeder){
	"what is missing is not found": func(t *testing.T, s store.Store, seeder *rig.Seeder) {
		seeder.Put(rig.Artifact{Name: "other", Tag: "other"})
		seeder.Commit()
		ctx, d := t.Context(), digest.FromString("absent")
		_, byTag := s.Manifest(ctx, "absent")
		_, byDigest := s.Resolve(ctx, string(d))
		_, stat := s.StatBlob(ctx, d)
		_, read := s.ReadBlob(ctx, oci.Descriptor{Digest: d, Size: 6}, 0, 6)
		for i, err := range []error{byTag, byDigest, stat, read, s.Untag(ctx, "absent", ""), s.CheckBlob(ctx, oci.Descriptor{Digest: d})} {
			if !fault.NotFound.Matches(err) {
				t.Errorf("call %d: %v", i, err)
			}
		}
		if has, err := s.HasManifest(ctx, d); has || err != nil {
			t.Errorf("HasManifest: %t, %v", has, err)
		}
		if entries, err := s.Referrers(ctx, d, ""); len(entries) > 0 || err != nil {
			t.Errorf("Referrers: %v, %v", entries, err)
		}
	},

	"blobs come back whole and in part": func(t *testing.T, s store.Store, _ *rig.Seeder) {
		for _, size := range []int{0, 10, 3 << 20} {
			data := rig.Noise(1, size)
			desc := oci.Describe(oci.MediaTypeBytes, data)
			unhashed := store.BytesBlob(oci.Descriptor{Size: desc.Size}, data)
			for range 2 {
				if d, err := s.PutBlob(t.Context(), unhashed); err != nil || d != desc.Digest {
					t.Fatalf("%d bytes: %s, %v", size, d, err)
				}
			}
			r, err := s.ReadBlob(t.Context(), desc, desc.Size/3, desc.Size/2)
			rig.Must(t, err)
			part, err := io.ReadAll(r)
			rig.Must(t, errors.Join(err, r.Close(), s.CheckBlob(t.Context(), desc)))
			if !bytes.Equal(part, data[size/3:size/2]) {
				t.Errorf("%d bytes: the part differs", size)
			}
		}
	},

	"a blob that is not what it claims is refused": func(t *testing.T, s store.Store, _ *rig.Seeder) {
		for _, size := range []int{10, 3 << 20} {
			blob := store.BytesBlob(oci.Describe(oci.MediaTypeBytes, rig.Noise(1, size)), rig.Noise(2, size))
			blob.Origin = s
			if _, err := s.PutBlob(t.Context(), blob); !fault.Check.Matches(err) {
				t.Errorf("%d bytes: %v", size, err)
			}
			if _, err := s.StatBlob(t.Context(), blob.Digest); !fault.NotFound.Matches(err) {
				t.Errorf("%d bytes: it is there: %v", size, err)
			}
		}
	},

	"tags move and go, and manifests stay": func(t *testing.T, s store.Store, seeder *rig.Seeder) {
		ctx := t.Context()
		first := seeder.Put(rig.Artifact{Name: "first", Tag: "b"})
		seeder.Commit()
		second := seeder.Put(rig.Artifact{Name: "second", Tag: "b"})
		rig.Must(t, store.PutTags(ctx, s, second, []string{"c", "a"}))
		seeder.Commit()
		if err := s.Untag(ctx, "c", digest.FromString("another")); !errors.Is(err, store.ErrTagMoved) {
			t.Fatal("removing a tag that points elsewhere: ", err)
		}
		rig.Must(t, s.Untag(ctx, "c", ""))
		seeder.Commit()
		if m, err := s.Manifest(ctx, "b"); err != nil || !bytes.Equal(m.Raw, second.Raw) {
			t.Errorf("b: %v", err)
		}
		if has, err := s.HasManifest(ctx, first.Digest); !has {
			t.Errorf("the manifest that lost its tag is gone: %v", err)
		}
		for after, want := range map[string][]string{"": {"a", "b"}, "a": {"b"}, "b": {}} {
			if tags, err := s.Tags(ctx, after); err != nil || !slices.Equal(tags, want) {
				t.Errorf("tags after %q: %v, %v", after, tags, err)
			}
		}
	},

	"referrers are listed once, until they are deleted": func(t *testing.T, s store.Store, seeder *rig.Seeder) {
		ctx := t.Context()
		subject := seeder.Put(rig.Artifact{Name: "subject", Tag: "v1"})
		var referrers []*oci.Manifest
		for _, name := range []string{"a", "b", "c", "d", "e", "f", "g", "a"} {
			referrers = append(referrers, seeder.Put(rig.Artifact{Name: name, Type: rig.SBOM, Subject: subject, Created: time.Unix(1e9, 0)}))
		}
		seeder.Commit()
		for left := referrers[:7]; ; left = left[min(len(left), 4):] {
			entries, err := s.Referrers(ctx, subject.Digest, rig.SBOM)
			if err != nil || len(entries) != len(left) {
				t.Fatalf("%d entries, want %d: %v", len(entries), len(left), err)
			}
			if len(left) == 0 {
				break
			}
			changes := store.Changes{}
			for _, m := range left[:min(len(left), 4)] {
				if !slices.ContainsFunc(entries, func(e oci.Descriptor) bool { return oci.SameEntry(e, m.Entry()) }) {
					t.Fatalf("%v is not in %v", m.Entry(), entries)
				}
				rig.Must(t, s.DeleteManifest(ctx, m, store.Leave{Unlist: true}))
				changes.Remove(subject.Digest, m.Digest)
			}
			rig.Must(t, errors.Join(s.UpdateReferrers(ctx, changes), s.Commit(ctx)))
		}
		if listings := listingsOf(t, s); len(listings) > 0 {
			t.Errorf("listings remain: %v", listings)
		}
	},

	"a SHA-512 subject has referrers": func(t *testing.T, s store.Store, seeder *rig.Seeder) {
		subject := &oci.Manifest{Descriptor: oci.Descriptor{MediaType: oci.MediaTypeDockerManifest, Digest: digest.SHA512.FromString("x"), Size: 1}}
		m := seeder.Put(rig.Artifact{Name: "a", Subject: subject})
		seeder.Commit()
		if entries, err := s.Referrers(t.Context(), subject.Digest, ""); !oci.Lists(entries, m.Digest) {
			t.Fatal(entries, err)
		}
		if listings := listingsOf(t, s); slices.ContainsFunc(listings, func(l store.Listing) bool { return l.Subject != subject.Digest }) {
			t.Fatal(listings)
		}
	},

	"a tag's role is told by its content": func(t *testing.T, s store.Store, seeder *rig.Seeder) {
		image, other := seeder.Put(rig.Artifact{Name: "image"}), seeder.Put(rig.Artifact{Name: "other"})
		index, referrer := seeder.Index("", image), seeder.Put(rig.Artifact{Name: "referrer", Subject: other})
		listing, err := oci.Encode(oci.NewIndex([]oci.Descriptor{referrer.Descriptor}))
		rig.Must(t, err)
		signed := seeder.Put(rig.Artifact{Name: "signed"})
		bundle, err := oci.Encode(oci.NewIndex([]oci.Descriptor{signed.Descriptor, seeder.Put(rig.Artifact{Name: "signature", Subject: signed}).Descriptor}))
		rig.Must(t, err)
		cases := []struct {
			tag  string
			m    *oci.Manifest
			want attachment.Role
		}{
			{oci.ReferrersTag(image.Digest), image, attachment.RoleUser},
			{oci.ReferrersTag(index.Digest), index, attachment.RoleUser},
			{oci.ReferrersTag(referrer.Digest), index, attachment.RoleUser},
			{oci.ReferrersTag(listing.Digest), listing, attachment.RoleUser},
			{oci.ReferrersTag(other.Digest), listing, attachment.RoleListing},
			{oci.ReferrersTag(signed.Digest), bundle, attachment.RoleUser},
			{attachment.CosignTags(image.Digest)[0], other, attachment.RoleAttachment},
			{attachment.CosignTags(image.Digest)[1], index, attachment.RoleUser},
			{attachment.CosignTags(image.Digest)[2], image, attachment.RoleUser},
			{attachment.OwnTag(other.Digest, referrer.Digest), referrer, attachment.RoleOwn},
			{attachment.OwnTag(other.Digest, index.Digest), image, attachment.RoleUser},
		}
		for _, c := range cases {
			seeder.Manifest(c.m, c.tag)
		}
		rig.Must(t, s.Commit(t.Context()))
		for i, c := range cases {
			if tag, err := store.ReadTag(t.Context(), s, c.tag); err != nil || tag.Role != c.want {
				t.Errorf("case %d: role %d, want %d (%v)", i, tag.Role, c.want, err)
			}
		}
	},
}

func listingsOf(t *testing.T, s store.Store) []store.Listing {
	tags, err := store.ReadTags(t.Context(), s)
	rig.Must(t, err)
	listings, err := store.Listings(t.Context(), s, tags)
	rig.Must(t, err)
	return listings
}

// routed sends the writes of attachments to the referrers repository, as operations do.
type routed struct{ *split.Store }

func (r routed) PutManifest(ctx context.Context, m *oci.Manifest, tag string) error {
	if role, _ := attachment.RoleByName(tag); role == attachment.RoleAttachment || tag == "" && m.Subject != nil {
		return r.Attachments().PutManifest(ctx, m, tag)
	}
	return r.Store.PutManifest(ctx, m, tag)
}

func (r routed) DeleteManifest(ctx context.Context, m *oci.Manifest, leave store.Leave) error {
	return r.Attachments().DeleteManifest(ctx, m, leave)
}

func (r routed) UpdateReferrers(ctx context.Context, changes store.Changes) error {
	return r.Attachments().UpdateReferrers(ctx, changes)
}

func (r routed) Commit(ctx context.Context) error {
	return errors.Join(r.Attachments().Commit(ctx), r.Store.Commit(ctx))
}

func TestContract(t *testing.T) {
	stores := maps.Clone(rig.Stores)
	stores["cache"] = func(t rig.T) store.Store {
		return cache.Wrap(context.Background(), rig.Stores["registry with tags"](t), t.TempDir(), download.ToFile)
	}
	stores["split"] = func(t rig.T) store.Store {
		return routed{split.New(rig.Stores["layout with entries"](t), rig.Stores["layout with tags"](t), "subjects", "referrers")}
	}
	for kind, open := range stores {
		for name, check := range contract {
			t.Run(kind+"/"+name, func(t *testing.T) {
				t.Parallel()
				s := open(t)
				check(t, s, &rig.Seeder{T: t, Store: s})
			})
		}
	}
}
