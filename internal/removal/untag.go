package removal

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// fewTags is how many tags are looked up one by one, which writes nothing. With more, a trial is cheaper.
const fewTags = 100

// Untag removes a tag and keeps its manifest.
func Untag(ctx context.Context, s Store, tag string) error {
	m, err := s.Manifest(ctx, tag)
	u := untagging{store: s, tags: []string{tag}, manifest: m}
	switch {
	case err == nil:
		u.from = m.Digest
		if u.tagsAtRisk, err = tagsAtRisk(ctx, s); err != nil {
			return fmt.Errorf("find the other tags of the manifest: %w", err)
		}
	case fault.NotFound.Matches(err):
		// A store can have the tag and lack its manifest.
		if !hasTag(ctx, s, tag) {
			return err
		}
	case !fault.Check.Matches(err):
		return err
	}
	errs, loss := u.execute(ctx)
	if err := errors.Join(loss, errs[0]); err != nil {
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

// tagsAtRisk returns the tags of each manifest, or nil if the store is known to remove only the tag that it is asked to.
func tagsAtRisk(ctx context.Context, s Store) (map[digest.Digest][]string, error) {
	registry := registryOf(s)
	if registry == nil {
		return nil, nil
	}
	tags, complete, err := s.QuickTags(ctx)
	if err != nil {
		return nil, err
	}
	if (!complete || len(tags) > fewTags) && registry.UntagTakesNoMore(ctx) {
		return nil, nil
	}
	byDigest, err := store.TagsByDigest(ctx, s)
	if doubt := s.Inventory().TagsInDoubt(); err == nil && doubt != nil && !registry.UntagTakesNoMore(ctx) {
		return nil, doubt
	}
	return byDigest, err
}

// untagging is the removal of tags from a manifest that stays.
type untagging struct {
	store Store
	tags  []string
	// from is what the tags should point to. manifest is nil if it cannot be read.
	from     digest.Digest
	manifest *oci.Manifest
	// tagsAtRisk is set for a registry that may delete the manifest with a tag, and so its other tags and its attachments.
	tagsAtRisk map[digest.Digest][]string
	// knownTags, if set, saves listing the tags.
	knownTags graph.TagSource
}

// execute returns the error of each tag, and that of what the registry took along and did not take back.
// Once begun, it runs to its end even after an interrupt, or the manifest could stay deleted.
func (u untagging) execute(ctx context.Context) (errs []error, loss error) {
	atRisk, err := u.backUp(ctx)
	if err != nil {
		return slices.Repeat([]error{err}, len(u.tags)), nil
	}
	lasting, cancel := context.WithTimeout(context.WithoutCancel(ctx), store.PutBackTimeout)
	defer cancel()
	mayHaveTaken := false
	for _, tag := range u.tags {
		err := u.store.Untag(lasting, tag, u.from)
		mayHaveTaken = mayHaveTaken || !fault.NotFound.Matches(err) && !errors.Is(err, store.ErrTagMoved)
		if errs = append(errs, fault.NotFound.Ignore(err)); errs[len(errs)-1] == nil && len(atRisk) > 0 {
			atRisk[0].Tags = slices.DeleteFunc(atRisk[0].Tags, func(other string) bool { return other == tag })
		}
	}
	if !mayHaveTaken || len(atRisk) == 0 {
		return errs, nil
	}
	return errs, guard(ctx, u.store, atRisk, true, registryOf(u.store).UntagTakesNoMore)
}

// backUp returns what may go with a tag, as it is now. The manifest itself comes first.
func (u untagging) backUp(ctx context.Context) ([]store.Backup, error) {
	if registryOf(u.store) == nil || u.manifest == nil {
		return nil, nil
	}
	if u.tagsAtRisk == nil {
		if u.manifest.Subject != nil { // it may lose its entry, and reading the list shows who keeps that
			_, err := u.store.Referrers(ctx, u.manifest.Subject.Digest, "")
			return []store.Backup{{Manifest: u.manifest}}, err
		}
		return nil, nil
	}
	view := &graph.View{Store: u.store, Tags: u.knownTags}
	g, err := view.Walk(ctx, []graph.Root{graph.RootOf(u.manifest)}, graph.Walk{Follow: graph.Attachments})
	if err != nil {
		return nil, fmt.Errorf("find what is attached to the manifest: %w", err)
	}
	var backups []store.Backup
	for _, n := range g.Nodes {
		backups = append(backups, store.Backup{Manifest: n.Manifest, Tags: u.tagsAtRisk[n.Digest]})
	}
	backups, err = stillThere(ctx, u.store, backups)
	if len(backups) == 0 || backups[0].Digest != u.manifest.Digest {
		return nil, err
	}
	return backups, err
}
