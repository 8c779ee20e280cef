package graph

import (
	"context"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// Scope says what the roots of a whole store are, beyond a user's tags.
type Scope struct {
	// AttachmentTags takes referrers tags and cosign tags.
	AttachmentTags bool
	// Attached takes the subjects that such tags name, and untagged referrers.
	Attached bool
}

// Roots returns a root for each tag. Without tags it returns those of all that
// s holds, the tagged first.
func Roots(ctx context.Context, s Surveyed, tags []string, scope Scope) ([]Root, error) {
	if len(tags) > 0 {
		return taggedRoots(ctx, s, tags)
	}
	tags, err := s.Tags(ctx, "")
	if err != nil {
		return nil, err
	}
	tagged, err := taggedRoots(ctx, s, tags)
	if err != nil {
		return nil, err
	}
	var roots []Root
	for _, root := range tagged {
		role, _ := attachment.RoleOf(root.Tags[0], root.Manifest.Descriptor)
		var tag store.Tag
		if !scope.AttachmentTags {
			if tag, err = store.Classify(ctx, s, root.Tags[0], root.Manifest.Descriptor); err != nil {
				return nil, err
			}
		}
		if role != attachment.RoleOwn && tag.Role == attachment.RoleUser {
			roots = append(roots, root)
		}
	}
	untagged, err := untaggedRoots(ctx, s, tags, scope.Attached)
	if roots = append(roots, untagged...); len(roots) == 0 && err == nil {
		err = fault.NotFound.Errorf("there are no tags")
	}
	return roots, err
}

func taggedRoots(ctx context.Context, s store.ManifestReader, tags []string) ([]Root, error) {
	return parallel.Map(ctx, tags, func(ctx context.Context, tag string) (Root, error) {
		m, err := s.Manifest(ctx, tag)
		if err != nil {
			return Root{}, fmt.Errorf("tag %s: %w", tag, err)
		}
		return Root{m, []string{tag}}, nil
	})
}

func untaggedRoots(ctx context.Context, s Surveyed, tags []string, attached bool) ([]Root, error) {
	entries, err := s.Untagged(ctx)
	if err != nil {
		return nil, err
	}
	roots, err := parallel.Map(ctx, entries, func(ctx context.Context, entry oci.Descriptor) (Root, error) {
		m, err := s.Manifest(ctx, string(entry.Digest))
		if fault.NotFound.Matches(err) || store.IsUnreadable(err) {
			return Root{Manifest: &oci.Manifest{Descriptor: entry}}, nil // which fails when it is copied
		}
		return Root{Manifest: m}, err
	})
	if err != nil {
		return nil, err
	}
	if !attached {
		return slices.DeleteFunc(roots, func(root Root) bool { return root.Manifest.Subject != nil }), nil
	}
	listings, err := s.UntaggedListings(ctx)
	for _, listing := range listings {
		tags = append(tags, oci.ReferrersTag(listing.Subject))
	}
	return append(roots, SubjectRoots(tags)...), err
}

// SubjectRoots returns a root for each subject that the names of tags tell of. It
// may have no tag, or be gone, and only so can what is attached to it be found.
func SubjectRoots(tags []string) (roots []Root) {
	seen := map[digest.Digest]bool{"": true}
	for _, tag := range tags {
		if _, subject := attachment.RoleByName(tag); !seen[subject] {
			seen[subject] = true
			roots = append(roots, Root{Manifest: &oci.Manifest{Descriptor: oci.Descriptor{Digest: subject}}})
		}
	}
	return roots
}

// ResolveRoot is FindRoot, but leaves the manifest unread if no platform is to be picked.
func ResolveRoot(ctx context.Context, s store.Source, reference string, platforms []ocispec.Platform) (*oci.Manifest, error) {
	if len(platforms) > 0 {
		return FindRoot(ctx, s, reference, platforms)
	}
	desc, err := s.Resolve(ctx, reference)
	return &oci.Manifest{Descriptor: desc}, err
}

// FindRoot returns what a copy of reference starts from: the manifest itself,
// its child for one platform, or an index narrowed to several.
func FindRoot(ctx context.Context, s store.Source, reference string, platforms []ocispec.Platform) (*oci.Manifest, error) {
	if len(platforms) == 1 {
		return Find(ctx, s, reference, &platforms[0])
	}
	m, err := s.Manifest(ctx, reference)
	if err != nil || len(platforms) == 0 {
		return m, err
	}
	narrowed, err := narrow(m, platforms)
	if err == nil && narrowed != m {
		logrus.Info("these platforms make a new index with a digest of its own, so what is attached to the old index does not come along")
	}
	return narrowed, err
}

// PickPlatforms is FindRoot for one of many manifests, which need not have all the
// platforms. It returns nil if it has none, and what has no platform as it is.
func PickPlatforms(ctx context.Context, s store.Source, d digest.Digest, platforms []ocispec.Platform) (*oci.Manifest, error) {
	m, err := s.Manifest(ctx, string(d))
	if err != nil {
		return nil, err
	}
	stated := slices.DeleteFunc(slices.Clone(m.Children), func(child oci.Descriptor) bool { return child.Platform == nil })
	if platform, err := PlatformOf(ctx, s, m); err != nil {
		return nil, err
	} else if platform != nil {
		stated = []oci.Descriptor{{Platform: platform}}
	}
	has := slices.DeleteFunc(slices.Clone(platforms), func(p ocispec.Platform) bool { return len(oci.ForPlatform(stated, p)) == 0 })
	switch {
	case len(stated) > 0 && len(has) == 0:
		return nil, nil
	case len(stated) == 0 || !m.IsIndex():
		return m, nil
	case len(platforms) == 1:
		return findChild(ctx, s, m, has[0])
	}
	return narrow(m, has)
}
