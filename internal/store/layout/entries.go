package layout

import (
	"cmp"
	"context"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

var _ store.Entries = (*Layout)(nil)

// Inventory implements store.Store.
func (l *Layout) Inventory() store.Inventory { return l }

// TagsInDoubt implements store.Inventory.
func (l *Layout) TagsInDoubt() error { return nil }

// EntryLinks implements store.Entries.
func (l *Layout) EntryLinks(subject digest.Digest) []attachment.Link {
	snap, err := l.snapshot()
	if err != nil {
		return nil // Referrers reports it
	}
	snap.readLinks.Do(func() {
		snap.links = map[digest.Digest][]attachment.Link{}
		for _, entry := range snap.entries {
			if link, ok := attachment.ByLayoutLink(entry); ok {
				snap.links[link.Subject] = append(snap.links[link.Subject], link)
			}
		}
	})
	return snap.links[subject]
}

// LostReferrers implements store.Entries.
func (l *Layout) LostReferrers(ctx context.Context, thorough bool) (lost []attachment.Link, _ error) {
	snap, err := l.snapshot()
	if err != nil || !thorough && !snap.hasHoles.Load() {
		return nil, err
	}
	var suspects []attachment.Link
	// What an image index lists is part of that image, and what a listing lists has a known subject.
	accounted := map[digest.Digest]bool{}
	for _, entry := range snap.entries {
		if !oci.IsIndexType(entry.MediaType) || snap.isPassedOver(entry.Digest) {
			continue
		}
		index, err := l.loadIfSound(entry)
		if err != nil {
			return nil, err
		}
		if index == nil {
			if _, isListing := listingName(entry); isListing {
				_, subject := attachment.RoleByName(tagOf(entry))
				accounted[entry.Digest] = true
				suspects = append(suspects, attachment.BySubjectLink(cmp.Or(annotatedSubject(entry), subject), entry))
			}
			continue
		}
		listing, err := l.asListing(ctx, entry)
		if err != nil && !slices.ContainsFunc(index.Children, func(child oci.Descriptor) bool { return snap.isPassedOver(child.Digest) }) {
			return nil, err
		}
		for _, child := range index.Children {
			accounted[child.Digest] = true
			if listing != nil {
				suspects = append(suspects, attachment.BySubjectLink(listing.Subject, child))
			}
		}
	}
	for _, entry := range snap.entries {
		if !isNamed(entry) && oci.IsManifestType(entry.MediaType) && !accounted[entry.Digest] {
			link, _ := attachment.ByLayoutLink(entry)
			suspects = append(suspects, attachment.BySubjectLink(link.Subject, entry))
		}
	}
	for _, link := range suspects {
		switch _, err := l.load(link.Descriptor); {
		case snap.isPassedOver(link.Digest):
		case failure(err) != nil:
			return nil, err
		case store.IsBroken(err):
			lost = append(lost, link)
		}
	}
	return lost, ctx.Err()
}
