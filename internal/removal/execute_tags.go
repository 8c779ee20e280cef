package removal

import (
	"context"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// executeTags is Execute for a plan that starts from tags. Reading a large repository
// takes a while, so it first looks whether a tag has changed, and then plans again.
func (p *Plan) executeTags(ctx context.Context, s Store) error {
	registry, isRemote := s.(remote)
	if isRemote && len(p.Removals) > 0 {
		if err := registry.CheckDeletes(ctx); err != nil {
			return err
		}
	}
	changed, err := p.tagsHaveChanged(ctx, s)
	if changed {
		err = p.Recheck(ctx, s)
	}
	if err == nil {
		err = untagAll(ctx, s, p.Untags)
	}
	if err != nil {
		return err
	}
	var journals []*oci.Manifest
	if isRemote {
		journals, err = writeJournals(ctx, s, p.Removals)
	}
	if err != nil && ctx.Err() == nil {
		notice.Warnf(ctx, "if this run is interrupted, untagged platforms may stay, since they could not be noted down: %v", err)
	}
	deletedIndex, err := p.remove(ctx, s)
	if err != nil {
		// The journals are needed only once an index has gone.
		if len(journals) > 0 && (deletedIndex || len(p.journals) > 0 || deleteJournals(ctx, s, journals) != nil) {
			notice.Infof(ctx, "the tag %s notes what is left to delete, and goes when a run finishes", journalTag(journals[0].Digest))
		}
		return err
	}
	journals = slices.Concat(journals, p.journals)
	err = deleteJournals(ctx, s, journals)
	if err == nil && isRemote {
		err = p.removeLeftTags(ctx, s, journals)
	}
	if err != nil {
		return err
	}
	return s.Commit(ctx)
}

// removeLeftTags is for a registry that lets a tag outlast its manifest.
func (p *Plan) removeLeftTags(ctx context.Context, s Store, journals []*oci.Manifest) error {
	deleted := map[string]digest.Digest{}
	for _, r := range p.Removals {
		for _, tag := range r.Tags {
			if !r.OnlyTag {
				deleted[tag] = r.Digest
			}
		}
	}
	for _, journal := range journals {
		deleted[journalTag(journal.Digest)] = journal.Digest
	}
	tags, err := s.Tags(ctx, "")
	if err != nil {
		return fault.NotFound.Ignore(err) // a repository can go with its last manifest
	}
	left := slices.DeleteFunc(tags, func(tag string) bool { return deleted[tag] == "" })
	return parallel.Each(ctx, left, func(ctx context.Context, tag string) error {
		if desc, err := s.Resolve(ctx, tag); desc.Digest != deleted[tag] {
			return fault.NotFound.Ignore(err)
		}
		// If the manifest is back, another job has pushed it again.
		if there, err := s.HasManifest(ctx, deleted[tag]); there || err != nil {
			return err
		}
		return fault.NotFound.Ignore(s.Untag(ctx, tag, deleted[tag]))
	})
}

// targetsOf returns what each tag points to, apart from those that are named for a digest.
func targetsOf(tags []store.Tag) map[string]digest.Digest {
	targets := map[string]digest.Digest{}
	for _, tag := range tags {
		if !attachment.IsDigestTag(tag.Name) {
			targets[tag.Name] = tag.Digest
		}
	}
	return targets
}

// tagsHaveChanged reports whether a tag has been added or moved since the plan saw the tags.
func (p *Plan) tagsHaveChanged(ctx context.Context, s Store) (bool, error) {
	if err := s.Commit(ctx); err != nil { // so that reads start afresh
		return false, err
	}
	names, err := s.Tags(ctx, "")
	if err != nil {
		return false, err
	}
	changed, err := parallel.Map(ctx, slices.DeleteFunc(names, attachment.IsDigestTag), func(ctx context.Context, name string) (bool, error) {
		desc, err := s.Resolve(ctx, name)
		if fault.NotFound.Matches(err) || store.IsUnreadable(err) {
			err = nil
		}
		return desc.Digest != p.tagsSeen[name], err
	})
	return slices.Contains(changed, true), err
}
