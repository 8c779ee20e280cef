package layout

import (
	"context"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// Listings implements store.Store.
func (l *Layout) Listings(ctx context.Context) ([]store.Listing, error) {
	listings, err := store.TaggedListings(ctx, l)
	if err != nil {
		return nil, err
	}
	snap, err := l.snapshot()
	if err != nil {
		return nil, err
	}
	for _, desc := range snap.entries {
		if subject := annotatedSubject(desc); subject != "" && isListing(desc) {
			index, err := l.load(desc)
			if err != nil {
				return nil, err
			}
			listings = append(listings, store.Listing{Name: "index " + string(desc.Digest), Subject: subject, Entries: index.Children})
		}
	}
	return listings, nil
}

// applyReferrers keeps every listing of a changed subject current, and makes
// one if the convention calls for it. It returns the referrers that are
// recorded by a listing alone.
func (m *merge) applyReferrers(ctx context.Context) (listed map[digest.Digest]bool, err error) {
	listed, m.otherTags = map[digest.Digest]bool{}, map[string]bool{}
	// Both kinds of listing are found by the name of the subject's referrers tag.
	positions := map[string][]int{}
	for i, e := range m.index.entries {
		if name := tagOf(e.Descriptor); isListing(e.Descriptor) {
			if subject := annotatedSubject(e.Descriptor); subject != "" {
				name = oci.ReferrersTag(subject)
			}
			positions[name] = append(positions[name], i)
		} else {
			m.otherTags[name] = true
		}
	}
	convention := m.layout.opts.Referrers
	for _, changes := range m.staged.changes {
		for _, subject := range slices.Sorted(maps.Keys(changes)) {
			change, name := changes[subject], oci.ReferrersTag(subject)
			if len(change.Add) > 0 && (convention == ByTag || convention == ByAnnotation) {
				if positions[name], err = m.ensureListing(positions[name], subject); err != nil {
					return nil, err
				}
				for _, added := range change.Add {
					listed[added.Digest] = true
				}
			}
			if len(change.Add) > 0 && len(positions[name]) == 0 {
				// It may be known only through a listing or an index that is now gone.
				for _, added := range change.Add {
					m.staged.puts = append(m.staged.puts, put{manifest: added})
				}
			}
			for _, i := range positions[name] {
				if m.index.entries[i], err = m.rewrite(ctx, m.index.entries[i], subject, change); err != nil {
					return nil, err
				}
			}
		}
	}
	m.index.entries = slices.DeleteFunc(m.index.entries, func(e entry) bool { return e.Digest == "" && e.raw == nil })
	return listed, nil
}

// ensureListing adds an entry without a digest, for rewrite to fill, unless the
// subject has a listing in the wanted convention.
func (m *merge) ensureListing(positions []int, subject digest.Digest) ([]int, error) {
	key, value := annotationSubject, string(subject)
	if m.layout.opts.Referrers == ByTag {
		key, value = ocispec.AnnotationRefName, oci.ReferrersTag(subject)
	}
	for _, i := range positions {
		if e := m.index.entries[i].Descriptor; e.Annotations[key] == value || key == annotationSubject && annotatedSubject(e) == subject {
			return positions, nil
		}
	}
	if m.layout.opts.Referrers == ByTag && m.otherTags[value] {
		return nil, fault.Unsupported.Errorf("%s holds something other than an index of referrers", value)
	}
	listing := oci.Descriptor{MediaType: ocispec.MediaTypeImageIndex, Annotations: map[string]string{key: value}}
	m.index.entries = append(m.index.entries, entry{Descriptor: listing})
	return append(positions, len(m.index.entries)-1), nil
}

// rewrite applies change to one listing. One that ends up empty comes back without a digest.
func (m *merge) rewrite(ctx context.Context, listing entry, subject digest.Digest, change *store.Change) (entry, error) {
	var old []oci.Descriptor
	index, err := m.layout.load(listing.Descriptor)
	if listing.Digest == "" || fault.NotFound.Matches(err) {
		// A new listing starts with the referrers that the other conventions hold.
		old, err = m.layout.Referrers(ctx, subject, "")
	} else if err == nil {
		old = index.Children
	}
	if err != nil {
		return listing, err
	}
	var entries []oci.Descriptor
	for _, e := range old {
		if !slices.Contains(change.Remove, e.Digest) {
			entries = append(entries, e)
		} else if _, err := m.layout.StatBlob(ctx, e.Digest); err == nil {
			// Unless it is being deleted, it must not lose its only place in the layout.
			m.staged.kept = append(m.staged.kept, oci.Plain(e))
		}
	}
	for _, manifest := range slices.Concat(change.Add, change.Correct) {
		if i := slices.IndexFunc(entries, func(e oci.Descriptor) bool { return e.Digest == manifest.Digest }); i >= 0 {
			entries[i] = manifest.Entry()
		} else {
			entries = append(entries, manifest.Entry())
		}
	}
	if index != nil && len(entries) > 0 && slices.EqualFunc(old, entries, oci.SameEntry) {
		return listing, nil
	}
	if listing.Digest != "" {
		m.superseded = append(m.superseded, listing.Digest)
	}
	desc := listing.Descriptor
	if len(entries) == 0 {
		desc.Digest = ""
		return entry{Descriptor: desc}, nil
	}
	if index, err = oci.Encode(oci.NewIndex(entries)); err != nil {
		return listing, err
	}
	desc.MediaType, desc.Digest, desc.Size, desc.Data = index.MediaType, index.Digest, index.Size, nil
	_, err = m.layout.PutBlob(ctx, store.BytesBlob(index.Descriptor, index.Raw))
	return listing.with(desc), err
}
