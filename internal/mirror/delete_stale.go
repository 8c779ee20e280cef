package mirror

import (
	"context"
	"maps"
	"path"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// addUnlistedSources adds the pairs that a wildcard would have for this target, if its catalog had
// listed the repository. They may have copied tags earlier, and so have a say in what is deleted.
func (d *deletion) addUnlistedSources() {
	for _, w := range d.wildcards {
		rest, isBelow := w.pathTo(d.target)
		isOwn := func(o *outcome) bool { return o.InCatalog && o.hasSelected == w.hasSelected }
		if isBelow && !slices.ContainsFunc(d.outcomes, isOwn) {
			pair := w.Pair
			pair.Wildcard, pair.Source.Repository = false, path.Join(w.Source.Repository, rest)
			d.outcomes = append(d.outcomes, &outcome{Pair: pair, failed: w.failed, isUnlisted: true, shardName: d.outcomes[0].shardName})
		}
	}
}

// scopes returns, for each tag of the target, the pairs whose name filters it passes.
func (d *deletion) scopes() map[string][]*outcome {
	scopes := map[string][]*outcome{}
	for _, o := range d.outcomes {
		byName := o.Filter
		byName.Newest = 0
		// What counts as a version depends on the other tags.
		for _, tag := range byName.Apply(slices.Compact(slices.Sorted(slices.Values(slices.Concat(d.before, o.sourceTags))))) {
			if _, had := slices.BinarySearch(d.before, tag); had {
				scopes[tag] = append(scopes[tag], o)
			}
		}
	}
	return scopes
}

// mayDelete reports whether the pair wants to delete, and has copied a source that has images without a failure.
func (o *outcome) mayDelete() bool {
	return o.Delete && !o.failed && o.hasImages()
}

// hasImages counts those that a bundle names by their digest too.
func (o *outcome) hasImages() bool {
	return slices.ContainsFunc(o.sourceTags, namesImage) || (len(o.Names) > 0 && !o.OnlyNames)
}

func namesImage(tag string) bool { return !attachment.IsDigestTag(tag) && !store.IsWorkTag(tag) }

// releases reports whether the pair is sure that a tag is gone from its source, and wants it deleted.
func (o *outcome) releases(tag string) bool {
	_, inSource := slices.BinarySearch(o.sourceTags, tag)
	return o.mayDelete() && !inSource || o.isUnlisted && o.Delete && !o.failed
}

// released returns the tags that every pair which may have put them there has released. One of those pairs must be sure that the tag is its own.
func (d *deletion) released(ctx context.Context, target store.TagReader, scopes map[string][]*outcome) ([]string, error) {
	released := map[string]digest.Digest{}
	for tag, pairs := range scopes {
		keeper := slices.IndexFunc(pairs, func(o *outcome) bool { return !o.releases(tag) })
		goesBack := slices.ContainsFunc(d.returning, func(pair Pair) bool { return pair.mayTake(tag) })
		switch {
		case keeper < 0 && goesBack && !attachment.IsDigestTag(tag):
			notice.Warnf(ctx, "%s is mirrored both ways, so a tag that only it has may be new, and is not deleted", d.target.Path())
		case keeper < 0 && !goesBack && !store.IsWorkTag(tag):
			released[tag] = ""
		case keeper >= 0 && pairs[keeper].isUnlisted:
			notice.Infof(ctx, "no tag of %s is deleted that %s may have copied", d.target.Path(), pairs[keeper].Source.Path())
		}
	}
	targets := maps.Clone(released)
	if len(released) > 0 && slices.ContainsFunc(d.outcomes, func(o *outcome) bool { return o.Semver != nil }) {
		byDigest, err := store.TagsByDigest(ctx, target) // a floating tag is judged by the version that it points to
		if err != nil {
			return nil, err
		}
		for d, tags := range byDigest {
			for _, tag := range tags {
				targets[tag] = d
			}
		}
	}
	var sure []string
	for _, o := range slices.DeleteFunc(slices.Clone(d.outcomes), func(o *outcome) bool { return !o.mayDelete() }) {
		chosen := slices.DeleteFunc(o.ForDelete(targets), func(tag string) bool {
			_, isReleased := released[tag]
			return !isReleased || !slices.Contains(scopes[tag], o)
		})
		if err := o.CheckExcludes(slices.Concat(d.before, o.sourceTags), chosen); err != nil {
			return nil, err
		}
		sure = append(sure, chosen...)
	}
	return slices.Compact(slices.Sorted(slices.Values(sure))), nil
}

// mayTake goes by the name alone.
func (p Pair) mayTake(tag string) bool {
	byName := p.Filter
	byName.Newest = 0
	return len(byName.Apply([]string{tag})) > 0
}

// staleTags returns the released tags of all shards, without those of attachments.
func (d *deletion) staleTags(ctx context.Context, target store.TagReader, scopes map[string][]*outcome) (map[string]bool, error) {
	released, err := d.released(ctx, target, scopes)
	if err != nil {
		return nil, err
	}
	isUsers, err := parallel.Map(ctx, released, func(ctx context.Context, tag string) (bool, error) {
		if !attachment.IsDigestTag(tag) {
			return true, nil
		}
		desc, err := target.Resolve(ctx, tag)
		role, _ := attachment.RoleOf(tag, desc)
		return err == nil && role == attachment.RoleUser, store.IgnoreBroken(err)
	})
	stale := map[string]bool{}
	for i, tag := range released {
		if isUsers[i] {
			stale[tag] = true
		}
	}
	if err != nil {
		return nil, err
	}
	return stale, d.sparePinned(ctx, target, scopes, stale)
}
