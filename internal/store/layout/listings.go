package layout

import (
	"context"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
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

// draft is a listing while changes are applied to it.
type draft struct {
	position     int // of its entry in index.json
	loaded       bool
	old, entries []oci.Descriptor
}

// listingEditor applies changes to the listings of index.json, and writes each once.
type listingEditor struct {
	*merge
	// byName finds both kinds of listing by the name of their subject's referrers tag.
	byName    map[string][]*draft
	otherTags map[string]bool
}

// applyReferrers keeps every listing of a changed subject current, and makes
// one if the convention calls for it. It returns the referrers that are
// recorded by a listing alone.
func (m *merge) applyReferrers(ctx context.Context) (listed map[digest.Digest]bool, err error) {
	e := &listingEditor{m, map[string][]*draft{}, map[string]bool{}}
	for i, entry := range m.index.entries {
		name := tagOf(entry.Descriptor)
		if !isListing(entry.Descriptor) {
			e.otherTags[name] = true
			continue
		}
		if subject := annotatedSubject(entry.Descriptor); subject != "" {
			name = oci.ReferrersTag(subject)
		}
		e.byName[name] = append(e.byName[name], &draft{position: i})
	}
	listed = map[digest.Digest]bool{}
	for _, changes := range m.staged.changes {
		for _, subject := range slices.Sorted(maps.Keys(changes)) {
			if err := e.apply(ctx, subject, changes[subject], listed); err != nil {
				return nil, err
			}
		}
	}
	return listed, e.write(ctx)
}

func (e *listingEditor) apply(ctx context.Context, subject digest.Digest, change *store.Change, listed map[digest.Digest]bool) error {
	convention := e.layout.opts.Referrers
	for _, added := range change.Add {
		if listed[added.Digest] = convention == ByTag || convention == ByAnnotation; !listed[added.Digest] {
			// It may have been in the layout only as the child of something.
			e.staged.puts = append(e.staged.puts, put{manifest: added})
		} else if err := e.ensureListing(subject); err != nil {
			return err
		}
	}
	for _, d := range e.byName[oci.ReferrersTag(subject)] {
		if err := e.load(ctx, d, subject); err != nil {
			return err
		}
		d.entries = slices.DeleteFunc(d.entries, func(entry oci.Descriptor) bool {
			// Referrers never shows a false entry, so no caller can ask for its removal.
			if !slices.Contains(change.Remove, entry.Digest) && (!change.Tidy || !e.isFalse(entry, subject)) {
				return false
			}
			if _, err := e.layout.StatBlob(ctx, entry.Digest); err == nil {
				// Unless it is being deleted, it must not lose its only place in the layout.
				e.staged.kept = append(e.staged.kept, oci.Plain(entry))
			}
			return true
		})
		for _, m := range slices.Concat(change.Add, change.Correct) {
			if i := slices.IndexFunc(d.entries, func(entry oci.Descriptor) bool { return entry.Digest == m.Digest }); i >= 0 {
				d.entries[i] = m.Entry()
			} else {
				d.entries = append(d.entries, m.Entry())
			}
		}
	}
	return nil
}

func (e *listingEditor) isFalse(entry oci.Descriptor, subject digest.Digest) bool {
	m, err := e.layout.load(entry)
	return fault.NotFound.Matches(err) || err == nil && !m.RefersTo(subject)
}

// ensureListing adds an entry without a digest, for write to fill, unless the
// subject has a listing in the wanted convention.
func (e *listingEditor) ensureListing(subject digest.Digest) error {
	name, byTag := oci.ReferrersTag(subject), e.layout.opts.Referrers == ByTag
	for _, d := range e.byName[name] {
		if desc := e.index.entries[d.position].Descriptor; byTag && tagOf(desc) == name || !byTag && annotatedSubject(desc) == subject {
			return nil
		}
	}
	if byTag && e.otherTags[name] {
		return fault.Unsupported.Errorf("%s holds something other than an index of referrers", name)
	}
	desc := oci.Descriptor{MediaType: ocispec.MediaTypeImageIndex, Annotations: map[string]string{annotationSubject: string(subject)}}
	if byTag {
		desc.Annotations = withTag(nil, name)
	}
	e.byName[name] = append(e.byName[name], &draft{position: len(e.index.entries)})
	e.index.entries = append(e.index.entries, entry{Descriptor: desc})
	return nil
}

func (e *listingEditor) load(ctx context.Context, d *draft, subject digest.Digest) error {
	if d.loaded {
		return nil
	}
	d.loaded = true
	desc := e.index.entries[d.position].Descriptor
	index, err := e.layout.load(desc)
	if desc.Digest == "" || fault.NotFound.Matches(err) {
		// A new listing starts with the referrers that the other conventions hold.
		d.entries, err = e.layout.Referrers(ctx, subject, "")
	} else if err == nil {
		d.old, d.entries = index.Children, slices.Clone(index.Children)
	}
	return err
}

// write stores the listings that changed, and drops those that list nothing.
func (e *listingEditor) write(ctx context.Context) error {
	var changed []*draft
	for _, drafts := range e.byName {
		for _, d := range drafts {
			if d.loaded && (len(d.entries) == 0 || !slices.EqualFunc(d.old, d.entries, oci.SameEntry)) {
				changed = append(changed, d)
				if old := e.index.entries[d.position].Descriptor; oci.Validate(old) == nil {
					e.superseded = append(e.superseded, old.Digest)
				}
			}
		}
	}
	err := parallel.Each(ctx, changed, func(ctx context.Context, d *draft) error {
		listing := &e.index.entries[d.position]
		if len(d.entries) == 0 {
			*listing = entry{}
			return nil
		}
		index, err := oci.Encode(oci.NewIndex(d.entries))
		if err != nil {
			return err
		}
		desc := listing.Descriptor
		desc.MediaType, desc.Digest, desc.Size, desc.Data = index.MediaType, index.Digest, index.Size, nil
		*listing = listing.with(desc)
		_, err = e.layout.PutBlob(ctx, store.BytesBlob(index.Descriptor, index.Raw))
		return err
	})
	e.index.entries = slices.DeleteFunc(e.index.entries, func(dropped entry) bool { return dropped.Digest == "" && dropped.raw == nil })
	return err
}
