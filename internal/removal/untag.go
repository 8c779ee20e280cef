package removal

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// fewTags is how many tags are looked up one by one, which writes nothing. With more, a trial is cheaper.
const fewTags = 100

// Untagging is the removal of tags from a manifest that stays.
type Untagging struct {
	Digest digest.Digest
	Tags   []string

	isIndex bool
	// survivors are the manifest and its attachments. Some registries delete those with a tag.
	survivors []store.Backup
}

// Untag removes a tag and keeps its manifest.
func Untag(ctx context.Context, s Store, tag string) error {
	u := Untagging{Tags: []string{tag}}
	m, err := s.Manifest(ctx, tag)
	switch {
	case err == nil:
		if u.survivors, err = backUp(ctx, s, m, tag); err != nil {
			return err
		}
	case fault.NotFound.Matches(err):
		// A store can have the tag and lack its manifest.
		if !hasTag(ctx, s, tag) {
			return err
		}
	case !fault.Check.Matches(err):
		return err
	}
	if err := u.execute(ctx, s); err != nil {
		return err
	}
	return s.Commit(context.WithoutCancel(ctx))
}

func hasTag(ctx context.Context, s store.TagReader, tag string) bool {
	if _, err := s.Resolve(ctx, tag); err == nil {
		return true
	}
	tags, _ := s.Tags(ctx, tag[:len(tag)-1])
	return slices.Contains(tags, tag)
}

// execute runs to its end even after an interrupt, or the manifest could stay deleted.
func (u Untagging) execute(ctx context.Context, s Store) (err error) {
	lasting, cancel := context.WithTimeout(context.WithoutCancel(ctx), store.PutBackTimeout)
	defer cancel()
	for _, tag := range u.Tags {
		// The tag may have gone with another, or the answer to a first try was lost.
		err = fault.NotFound.Ignore(s.Untag(lasting, tag, u.Digest))
		if err != nil {
			break
		}
	}
	return errors.Join(guard(ctx, s, u.survivors, true), err)
}

// untagAll takes the indexes last and in turn, since one cannot be put back while a child is missing.
func untagAll(ctx context.Context, s Store, untags []Untagging) error {
	execute := func(ctx context.Context, u Untagging) error {
		if err := u.execute(ctx, s); err != nil {
			return fmt.Errorf("tag %s: %w", u.Tags[0], err)
		}
		return nil
	}
	images := slices.DeleteFunc(slices.Clone(untags), func(u Untagging) bool { return u.isIndex })
	indexes := slices.DeleteFunc(slices.Clone(untags), func(u Untagging) bool { return !u.isIndex })
	if err := parallel.Each(ctx, images, execute); err != nil {
		return err
	}
	return parallel.Limited(ctx, 1, indexes, execute)
}

// backUp returns m and all that is attached to it, with those of their tags that are at risk, but one.
func backUp(ctx context.Context, s Store, m *oci.Manifest, except string) ([]store.Backup, error) {
	tags, err := tagsAtRisk(ctx, s)
	if err != nil {
		return nil, fmt.Errorf("find the other tags of the manifest: %w", err)
	}
	g, err := walkFrom(ctx, s, graph.Attachments, graph.RootOf(m))
	if err != nil && ctx.Err() == nil {
		notice.Warnf(ctx, "could not find what is attached to the manifest: %v", err)
	}
	backups := make([]store.Backup, len(g.Nodes))
	for i, n := range g.Nodes {
		backups[i] = store.Backup{Manifest: n.Manifest, Tags: slices.DeleteFunc(tags[n.Digest], func(tag string) bool { return tag == except })}
	}
	return backups, ctx.Err()
}

// tagsAtRisk returns the tags of each manifest, or none if the registry shows that it removes only the tag that it is asked to.
func tagsAtRisk(ctx context.Context, s Store) (map[digest.Digest][]string, error) {
	if registry, ok := s.(remote); ok {
		tags, complete, err := s.QuickTags(ctx)
		if err != nil {
			return nil, err
		}
		if (!complete || len(tags) > fewTags) && registry.UntagTakesNoMore(ctx) {
			return nil, nil
		}
	}
	return store.TagsByDigest(ctx, s)
}
