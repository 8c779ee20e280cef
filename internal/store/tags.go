package store

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// TagsByDigest resolves every tag of s and returns the sorted tags of each manifest.
func TagsByDigest(ctx context.Context, s Store) (map[digest.Digest][]string, error) {
	tags, err := s.Tags(ctx, "")
	if err != nil {
		return nil, err
	}
	slices.Sort(tags)
	descs, err := parallel.Map(ctx, tags, func(ctx context.Context, tag string) (oci.Descriptor, error) {
		desc, err := s.Resolve(ctx, tag)
		return desc, fault.NotFound.Ignore(err) // removed since it was listed
	})
	byDigest := map[digest.Digest][]string{}
	for i, desc := range descs {
		if desc.Digest != "" {
			byDigest[desc.Digest] = append(byDigest[desc.Digest], tags[i])
		}
	}
	return byDigest, err
}

// PutTags points each tag at m.
func PutTags(ctx context.Context, s Store, m *oci.Manifest, tags []string) error {
	return parallel.Each(ctx, tags, func(ctx context.Context, tag string) error {
		if err := s.PutManifest(ctx, m, tag); err != nil {
			return fmt.Errorf("tag %s: %w", tag, err)
		}
		return nil
	})
}

// TaggedListings reads every referrers tag of s.
func TaggedListings(ctx context.Context, s Store) ([]Listing, error) {
	tags, err := s.Tags(ctx, "")
	if err != nil {
		return nil, err
	}
	listings, err := parallel.Map(ctx, tags, func(ctx context.Context, tag string) (Listing, error) {
		subject, ok := oci.ParseReferrersTag(tag)
		if !ok {
			return Listing{}, nil
		}
		index, err := s.Manifest(ctx, tag)
		if err != nil || !index.IsIndex() || index.Digest == subject {
			return Listing{}, fault.NotFound.Ignore(err)
		}
		if subject == "" {
			subject = subjectOfTruncatedTag(ctx, s, tag, index.Children)
		}
		return Listing{Name: tag, Subject: subject, Entries: index.Children}, nil
	})
	return slices.DeleteFunc(listings, func(l Listing) bool { return l.Subject == "" }), err
}

// subjectOfTruncatedTag finds the whole digest in one of the listed manifests.
func subjectOfTruncatedTag(ctx context.Context, s Store, tag string, entries []oci.Descriptor) digest.Digest {
	for _, entry := range entries {
		if m, err := s.Manifest(ctx, string(entry.Digest)); err == nil && m.Subject != nil && oci.ReferrersTag(m.Subject.Digest) == tag {
			return m.Subject.Digest
		}
	}
	return ""
}

// TagFilter narrows a list of tags.
type TagFilter struct {
	After string
	// SameAs keeps the tags of the manifest that this tag or digest names.
	SameAs string
	// Prefix keeps the tags that start with it, and cuts it off.
	Prefix string
	// UserTags leaves out referrers tags and cosign tags.
	UserTags bool
}

// ListTags returns the sorted tags of s that pass the filter.
func ListTags(ctx context.Context, s Store, filter TagFilter) ([]string, error) {
	tags, err := tagsOf(ctx, s, filter)
	kept := []string{}
	for _, tag := range tags {
		tag, found := strings.CutPrefix(tag, filter.Prefix)
		if found && tag > filter.After && (!filter.UserTags || !oci.IsDigestTag(tag)) {
			kept = append(kept, tag)
		}
	}
	return kept, err
}

func tagsOf(ctx context.Context, s Store, filter TagFilter) ([]string, error) {
	if filter.SameAs == "" {
		return s.Tags(ctx, filter.Prefix+filter.After)
	}
	d, byDigest := oci.AsDigest(filter.SameAs)
	if !byDigest {
		desc, err := s.Resolve(ctx, filter.SameAs)
		if err != nil {
			return nil, err
		}
		d = desc.Digest
	}
	byManifest, err := TagsByDigest(ctx, s)
	return byManifest[d], err
}
