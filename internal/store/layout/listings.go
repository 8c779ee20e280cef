package layout

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// DerivesReferrers is true: a listing only leads to the manifests, and those are read.
func (l *Layout) DerivesReferrers() bool { return true }

// ListingState implements store.Store.
func (l *Layout) ListingState(referrer digest.Digest) store.ListingState {
	if !l.keepsListings() {
		return store.Listed
	}
	// Referrers has read both. If a commit has come between and they cannot be read again, listing it once more does no harm.
	if snap, err := l.snapshot(); err == nil {
		if listed, err := l.listed(snap); err == nil && listed[referrer] {
			return store.Listed
		}
	}
	return store.LacksListing
}

func (l *Layout) keepsListings() bool {
	return l.opts.Referrers == ByTag || l.opts.Referrers == ByAnnotation
}

// listed returns the referrers that the listings in the wanted convention have.
func (l *Layout) listed(snap *snapshot) (map[digest.Digest]bool, error) {
	if !l.keepsListings() {
		return nil, nil
	}
	return snap.listed.get(func() (map[digest.Digest]bool, error) {
		listed := map[digest.Digest]bool{}
		for _, desc := range snap.entries {
			if _, named := listingName(desc); !named || (annotatedSubject(desc) != "") != (l.opts.Referrers == ByAnnotation) {
				continue
			}
			index, err := l.loadIfSound(desc)
			if err != nil {
				return nil, err
			}
			if index != nil {
				maps.Copy(listed, oci.DigestSet(index.Children))
			}
		}
		return listed, nil
	})
}

// UntaggedListings implements store.Store.
func (l *Layout) UntaggedListings(ctx context.Context) (listings []store.Listing, _ error) {
	snap, err := l.snapshot()
	if err != nil {
		return nil, err
	}
	for _, desc := range snap.entries {
		if annotatedSubject(desc) == "" {
			continue
		}
		listing, err := l.asListing(ctx, desc)
		if err != nil {
			return nil, err
		}
		if listing != nil {
			listings = append(listings, store.Listing{Name: "index " + string(desc.Digest), Subject: annotatedSubject(desc), Entries: listing.Entries})
		}
	}
	return listings, nil
}

// listingName is the referrers tag that an entry has or, by its annotation, stands in for.
func listingName(desc oci.Descriptor) (name string, ok bool) {
	name = tagOf(desc)
	if annotatedSubject(desc) != "" {
		name = oci.ReferrersTag(annotatedSubject(desc))
	}
	_, ok = oci.ParseReferrersTag(name)
	return name, ok && oci.IsIndexType(desc.MediaType)
}

// asListing returns the listing that an entry is, or nil if it is none, missing or damaged.
func (l *Layout) asListing(ctx context.Context, desc oci.Descriptor) (*store.Listing, error) {
	name, ok := listingName(desc)
	if !ok {
		return nil, nil
	}
	index, err := l.loadIfSound(desc)
	if index == nil {
		return nil, err
	}
	listing, err := store.AsListing(ctx, l, name, index)
	return listing, failure(err)
}

// withoutListings returns the other entries.
func (l *Layout) withoutListings(ctx context.Context, entries []oci.Descriptor) (others []oci.Descriptor, _ error) {
	for _, desc := range entries {
		listing, err := l.asListing(ctx, desc)
		if err != nil {
			return nil, err
		}
		if listing == nil {
			others = append(others, desc)
		}
	}
	return others, nil
}

// UpdateReferrers implements store.Store. It finds a referrers tag that is taken now, since at Commit that would fail everything.
func (l *Layout) UpdateReferrers(ctx context.Context, changes store.Changes) error {
	failed := store.FailedSubjects{}
	if l.opts.Referrers == ByTag {
		snap, err := l.snapshot()
		if err != nil {
			return err
		}
		l.mu.Lock()
		gone := l.staged.named()
		l.mu.Unlock()
		for subject, change := range changes {
			desc := snap.names.entries[oci.ReferrersTag(subject)]
			if len(change.Add) == 0 || desc == nil || gone[desc.Digest] {
				continue
			}
			if holds, err := l.holdsListing(ctx, *desc, subject); !holds {
				failed[subject] = fmt.Errorf("update the layout %s: %w", l.path, cmp.Or(err, tagTaken(subject)))
			}
		}
	}
	if err := l.stage(func(s *staging) { s.changes = append(s.changes, changes.Without(failed)) }); err != nil {
		return err
	}
	return failed.Err()
}

func tagTaken(subject digest.Digest) error {
	return fmt.Errorf("%s: %w", oci.ReferrersTag(subject), store.ErrTagTaken)
}

// holdsListing reports whether an entry is a listing of subject. One whose
// content is missing is written anew, unless it is named for its own digest.
func (l *Layout) holdsListing(ctx context.Context, desc oci.Descriptor, subject digest.Digest) (bool, error) {
	if _, ok := listingName(desc); !ok {
		return false, nil
	}
	if _, err := l.load(desc); err != nil {
		return fault.NotFound.Matches(err) && desc.Digest != subject, failure(err)
	}
	listing, err := l.asListing(ctx, desc)
	return listing != nil, err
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
	unread    map[string][]int // the positions of the entries that may be listings
	otherTags map[string]bool
}

// applyReferrers keeps every listing of a changed subject current, and makes
// one if the convention calls for it. It returns the referrers that are
// recorded by a listing alone.
func (m *merge) applyReferrers(ctx context.Context) (listed map[digest.Digest]bool, err error) {
	e := &listingEditor{m, map[string][]*draft{}, map[string][]int{}, map[string]bool{}}
	for i, entry := range m.index.entries {
		if name, ok := listingName(entry.Descriptor); ok {
			e.unread[name] = append(e.unread[name], i)
		} else {
			e.otherTags[tagOf(entry.Descriptor)] = true
		}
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

// findListings reads the entries that may be listings of subject.
func (e *listingEditor) findListings(ctx context.Context, subject digest.Digest) error {
	name := oci.ReferrersTag(subject)
	for _, i := range e.unread[name] {
		desc := e.index.entries[i].Descriptor
		holds, err := e.layout.holdsListing(ctx, desc, subject)
		if err != nil {
			return err
		}
		if holds {
			e.byName[name] = append(e.byName[name], &draft{position: i})
		} else {
			e.otherTags[tagOf(desc)] = true
		}
	}
	delete(e.unread, name)
	return nil
}

func (e *listingEditor) apply(ctx context.Context, subject digest.Digest, change *store.Change, listed map[digest.Digest]bool) error {
	if err := e.findListings(ctx, subject); err != nil {
		return err
	}
	for _, added := range change.Add {
		listed[added.Digest] = e.layout.keepsListings()
		if !listed[added.Digest] {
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
		if err := e.remove(ctx, d, subject, change); err != nil {
			return err
		}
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

// remove takes out of d the entries that change does not want.
func (e *listingEditor) remove(ctx context.Context, d *draft, subject digest.Digest, change *store.Change) error {
	var stay []oci.Descriptor
	for _, entry := range d.entries {
		goes := slices.Contains(change.Remove, entry.Digest)
		// Referrers hides entries that are no referrers of the subject, so only Tidy can remove them.
		if !goes && change.Tidy {
			m, err := e.layout.load(entry)
			if failure(err) != nil {
				return err
			}
			goes = fault.NotFound.Matches(err) || err == nil && !m.RefersTo(subject)
		}
		if !goes {
			stay = append(stay, entry)
		} else if err := e.keepIfPresent(ctx, oci.Plain(entry)); err != nil { // the listing may be all that keeps it
			return err
		}
	}
	d.entries = stay
	return nil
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
		return tagTaken(subject)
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
		d.old, d.entries = index.Entries, slices.Clone(index.Entries)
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
