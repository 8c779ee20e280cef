package graph

import (
	"context"
	"fmt"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// TaggedRoots returns a root for each tag, or for all tags of s if none is
// given.
func TaggedRoots(ctx context.Context, s store.Store, tags []string) ([]Root, error) {
	if len(tags) == 0 {
		var err error
		if tags, err = s.Tags(ctx, ""); err != nil {
			return nil, err
		}
	}
	if len(tags) == 0 {
		return nil, fault.NotFound.Errorf("there are no tags")
	}
	return parallel.Map(ctx, tags, func(ctx context.Context, tag string) (Root, error) {
		m, err := s.Manifest(ctx, tag)
		if err != nil {
			return Root{}, fmt.Errorf("tag %s: %w", tag, err)
		}
		return Root{m, []string{tag}}, nil
	})
}

// FindRoot returns what a copy of reference starts from: the manifest itself,
// its child for one platform, or an index narrowed to several.
func FindRoot(ctx context.Context, s store.Store, reference string, platforms []ocispec.Platform) (*oci.Manifest, error) {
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
