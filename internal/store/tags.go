package store

import (
	"context"
	"fmt"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// TagsByDigest resolves every tag of s, and returns the sorted tags of each manifest.
func TagsByDigest(ctx context.Context, s TagReader) (map[digest.Digest][]string, error) {
	tags, err := s.Tags(ctx, "")
	if err != nil {
		return nil, err
	}
	descs, err := parallel.Map(ctx, tags, func(ctx context.Context, tag string) (oci.Descriptor, error) {
		desc, err := s.Resolve(ctx, tag)
		if IsUnreadable(err) {
			return desc, nil
		}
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
func PutTags(ctx context.Context, s Writer, m *oci.Manifest, tags []string) error {
	return parallel.Each(ctx, tags, func(ctx context.Context, tag string) error {
		if err := s.PutManifest(ctx, m, tag); err != nil {
			return fmt.Errorf("tag %s: %w", tag, err)
		}
		return nil
	})
}

// TagFilter narrows a list of tags.
type TagFilter struct {
	After string
	// SameAs keeps the tags of the manifest that this tag or digest names.
	SameAs string
	// Prefix keeps the tags that start with it, and cuts it off.
	Prefix string
	// UserTags leaves out the tags that are named for a digest.
	UserTags bool
}

// ListTags returns the sorted tags of s that pass the filter.
func ListTags(ctx context.Context, s TagReader, filter TagFilter) ([]string, error) {
	tags, err := tagsOf(ctx, s, filter)
	kept := []string{}
	for _, tag := range tags {
		tag, found := strings.CutPrefix(tag, filter.Prefix)
		if found && tag > filter.After && (!filter.UserTags || !attachment.IsDigestTag(tag)) {
			kept = append(kept, tag)
		}
	}
	return kept, err
}

func tagsOf(ctx context.Context, s TagReader, filter TagFilter) ([]string, error) {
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
