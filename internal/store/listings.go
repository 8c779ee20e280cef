package store

import (
	"context"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// TaggedListings reads every referrers tag of s.
func TaggedListings(ctx context.Context, s Store) ([]Listing, error) {
	tags, err := s.Tags(ctx, "")
	if err != nil {
		return nil, err
	}
	listings, err := parallel.Map(ctx, tags, func(ctx context.Context, tag string) (Listing, error) {
		named, ok := oci.ParseReferrersTag(tag)
		if !ok {
			return Listing{}, nil
		}
		index, err := s.Manifest(ctx, tag)
		if err != nil || !index.IsIndex() || index.Digest == named {
			return Listing{}, fault.NotFound.Ignore(err)
		}
		subject, err := ListedSubject(ctx, s, tag, index)
		if err == nil && subject == "" && named != "" {
			// Beside a subject that exists it is a listing, however wrong.
			if _, err = s.Resolve(ctx, string(named)); err == nil {
				subject = named
			}
		}
		return Listing{Name: tag, Subject: subject, Entries: index.Children}, fault.NotFound.Ignore(err)
	})
	return slices.DeleteFunc(listings, func(l Listing) bool { return l.Subject == "" }), err
}

// ListedSubject returns the subject whose referrers index lists under tag. It
// is empty if index lists only other manifests, as an image does that someone
// tagged with a hash of their own.
func ListedSubject(ctx context.Context, s Store, tag string, index *oci.Manifest) (digest.Digest, error) {
	subject, ok := oci.ParseReferrersTag(tag)
	if !ok || !index.IsIndex() {
		return "", nil
	}
	for _, entry := range index.Children {
		m, err := s.Manifest(ctx, string(entry.Digest))
		switch {
		case fault.NotFound.Matches(err), fault.Check.Matches(err):
		case err != nil:
			return "", err
		case m.Subject != nil && oci.ReferrersTag(m.Subject.Digest) == tag:
			return m.Subject.Digest, nil // whole, where the tag is truncated
		default:
			subject = ""
		}
	}
	return subject, nil
}
