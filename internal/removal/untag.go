package removal

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// Untag removes a tag and keeps its manifest. Some registries delete the manifest
// with the tag, and so its other tags and what is attached to it.
func Untag(ctx context.Context, s Store, tag string) error {
	var survivors []backup
	m, err := s.Manifest(ctx, tag)
	switch {
	case err == nil:
		if survivors, err = backUp(ctx, s, m, tag); err != nil {
			return err
		}
	case fault.NotFound.Matches(err):
		// A layout can have the tag and lack its manifest.
		if _, err := s.Resolve(ctx, tag); err != nil {
			return err
		}
	case !fault.Check.Matches(err):
		return err
	}
	// What has begun runs to its end, or the manifest could stay deleted.
	lasting, cancel := context.WithTimeout(context.WithoutCancel(ctx), restoreTimeout)
	defer cancel()
	if err = s.Untag(lasting, tag); m != nil {
		err = fault.NotFound.Ignore(err) // the answer to a first try may have been lost
	}
	if err := errors.Join(guard(ctx, s, survivors, true), err); err != nil {
		return err
	}
	return s.Commit(lasting)
}

// backUp returns m and all that is attached to it, with their tags but one.
func backUp(ctx context.Context, s store.Source, m *oci.Manifest, except string) ([]backup, error) {
	tags, err := store.TagsByDigest(ctx, s)
	if err != nil {
		return nil, fmt.Errorf("find the other tags of the manifest: %w", err)
	}
	g, err := walkAttached(ctx, s, graph.RootOf(m))
	if err != nil && ctx.Err() == nil {
		logrus.Warnf("could not find what is attached to the manifest: %v", err)
	}
	backups := make([]backup, len(g.Nodes))
	for i, n := range g.Nodes {
		backups[i] = backup{Manifest: n.Manifest, tags: slices.DeleteFunc(tags[n.Digest], func(tag string) bool { return tag == except })}
	}
	return backups, ctx.Err()
}
