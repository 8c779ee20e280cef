package store

import (
	"context"
	"errors"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
)

// AnnotationRevision marks the listings that affix writes in a registry.
const AnnotationRevision = "io.github.affix-oci.revision"

// Listing is an index of referrers that clients keep.
type Listing struct {
	Name string
	// Subject is empty if Name holds only the start of its digest, and no entry tells the rest.
	Subject digest.Digest
	Entries []oci.Descriptor
}

// AsListing says whether index, which is kept under name, is a listing, and
// returns nil if not. The name of a referrers tag only makes it a candidate:
// mirroring tools give such tags to images, and people may too.
func AsListing(ctx context.Context, s ManifestReader, name string, index *oci.Manifest) (*Listing, error) {
	role, subject := attachment.RoleOf(name, index.Descriptor)
	// Nothing refers to itself, so an index that lists the subject is an image or a bundle.
	ours := index.Annotations[AnnotationRevision] != ""
	listsSubject := !ours && oci.Lists(index.Children, subject)
	if role != attachment.RoleListing || index.Subject != nil || listsSubject {
		return nil, nil
	}
	listing := &Listing{Name: name, Subject: subject, Entries: index.Entries}
	if ours && subject != "" {
		return listing, nil
	}
	// One true referrer makes a listing, however wrong the other entries are.
	ordinary := len(index.Entries) > len(index.Children)
	for _, entry := range index.Children {
		m, err := s.Manifest(ctx, string(entry.Digest))
		switch {
		case IsBroken(err):
			ordinary = ordinary || entry.Platform != nil
		case err != nil:
			return nil, err
		case m.Subject == nil:
			ordinary = true
		case m.RefersTo(subject) || oci.ReferrersTag(m.Subject.Digest) == name:
			listing.Subject = m.Subject.Digest
			return listing, nil
		}
	}
	if ordinary && !ours {
		return nil, nil
	}
	return listing, nil
}

// IsUnreadable reports whether err says that a manifest is there and cannot be understood.
func IsUnreadable(err error) bool {
	return fault.Check.Matches(err) || errors.Is(err, oci.ErrSchema1)
}

// IsBroken reports whether err is the store's answer that something is missing or damaged, and not a failure to answer.
func IsBroken(err error) bool { return fault.NotFound.Matches(err) || IsUnreadable(err) }

// IgnoreBroken returns err unless it is such an answer.
func IgnoreBroken(err error) error {
	if IsBroken(err) {
		return nil
	}
	return err
}

// Listings returns the listings among tags, and those that s keeps without one.
func Listings(ctx context.Context, s Inventoried, tags []Tag) ([]Listing, error) {
	listings, err := s.Inventory().UntaggedListings(ctx)
	for _, tag := range tags {
		if tag.Role == attachment.RoleListing && tag.Subject != "" {
			listings = append(listings, Listing{tag.Name, tag.Subject, tag.Entries})
		}
	}
	return listings, err
}
