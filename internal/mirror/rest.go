package mirror

import (
	"cmp"
	"context"
	"slices"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// syncRest deals with the tags that are named for a digest. Nearly all belong to
// what has been copied. Some are a user's after all, and some tell of a subject
// that no tag leads to, which a whole mirror has to have too, as it does
// what a layout lists without a tag.
func (p *pairRun) syncRest(ctx context.Context, tags []string, untagged []oci.Descriptor) error {
	if p.Semver != nil || p.Newest > 0 {
		return nil // none of them is a version
	}
	hashTags := p.own(p.Apply(slices.DeleteFunc(slices.Clone(tags), func(tag string) bool { _, ok := oci.ParseReferrersTag(tag); return !ok })))
	users, err := parallel.Map(ctx, hashTags, p.ifUsers)
	if err != nil {
		return err
	}
	if err := p.syncTags(ctx, slices.DeleteFunc(users, func(tag string) bool { return tag == "" })); err != nil {
		return err
	}
	if !p.IsZero() || len(p.Platforms) > 0 || !p.Selector.IsZero() || p.ExcludeReferrers || p.parted {
		return nil
	}
	// Without its marks, a prune of the mirror would take what is attached to images elsewhere for orphans.
	marks := slices.DeleteFunc(slices.Clone(tags), func(tag string) bool { _, ok := attachment.ParseMarkTag(tag); return !ok })
	if err := p.syncTags(ctx, p.own(marks)); err != nil {
		return err
	}
	roots, err := p.untaggedRoots(ctx, tags, untagged)
	if err != nil {
		return err
	}
	roots = slices.DeleteFunc(roots, func(root graph.Root) bool { return !p.Shard.owns(p.Source.Repository, string(root.Manifest.Digest)) })
	notCopied := p.leftOut
	if p.Shard.Count > 1 {
		notCopied = tags
	}
	if len(notCopied) > 0 && len(roots) > 0 {
		if roots, err = p.leaveToTags(ctx, roots, notCopied); err != nil {
			return err
		}
	}
	for batch := range slices.Chunk(roots, batchSize) {
		if err := p.copy(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

// untaggedRoots returns the subjects and entries that the tags so far have not led to. A referrer comes with its subject.
func (p *pairRun) untaggedRoots(ctx context.Context, tags []string, entries []oci.Descriptor) ([]graph.Root, error) {
	isDone := func(desc oci.Descriptor) bool { return p.tagged[desc.Digest] || p.copier.Reached(desc.Digest) }
	found, err := parallel.Map(ctx, slices.DeleteFunc(entries, isDone), func(ctx context.Context, entry oci.Descriptor) (oci.Descriptor, error) {
		// One that cannot be read fails as a root of its own.
		if m, _ := p.from.Manifest(ctx, string(entry.Digest)); m != nil && m.Subject != nil {
			return oci.Descriptor{Digest: m.Subject.Digest}, ctx.Err()
		}
		return oci.Plain(entry), ctx.Err()
	})
	for _, root := range graph.SubjectRoots(tags) {
		found = append(found, root.Manifest.Descriptor)
	}
	var roots []graph.Root
	for _, desc := range slices.DeleteFunc(oci.Unique(found), isDone) {
		roots = append(roots, graph.Root{Manifest: &oci.Manifest{Descriptor: desc}})
	}
	return roots, err
}

// ifUsers returns a tag in the form of a referrers tag if it is a user's, and else "".
func (p *pairRun) ifUsers(ctx context.Context, name string) (string, error) {
	desc, err := p.from.Resolve(ctx, name)
	if subject := attachment.NamedFor(name); err == nil && oci.IsIndexType(desc.MediaType) && desc.Digest != subject && p.copier.Lists(subject) {
		return "", nil // it has just served as a listing
	}
	var tag store.Tag
	if err == nil {
		tag, err = store.Classify(ctx, p.from, name, desc)
	}
	if fault.NotFound.Matches(err) || tag.Role != attachment.RoleUser {
		return "", ctx.Err()
	}
	return name, ctx.Err() // one that cannot be read fails as a tag of its own
}

// leaveToTags drops the subjects that these tags lead to, which are other shards', kept or failed.
func (p *pairRun) leaveToTags(ctx context.Context, roots []graph.Root, tags []string) ([]graph.Root, error) {
	named, err := parallel.Map(ctx, slices.DeleteFunc(slices.Clone(tags), attachment.IsDigestTag), func(ctx context.Context, tag string) (oci.Descriptor, error) {
		desc, _ := p.from.Resolve(ctx, tag) // a failure is reported for the tag
		return desc, ctx.Err()
	})
	if err != nil {
		return nil, err
	}
	read := func(ctx context.Context, desc oci.Descriptor) (*oci.Manifest, error) {
		m, _ := p.from.Manifest(ctx, string(desc.Digest))
		return cmp.Or(m, &oci.Manifest{Descriptor: desc}), ctx.Err()
	}
	for len(named) > 0 {
		taken := oci.DigestSet(named)
		if roots = slices.DeleteFunc(roots, func(root graph.Root) bool { return taken[root.Manifest.Digest] }); len(roots) == 0 {
			return nil, nil
		}
		indexes := slices.DeleteFunc(oci.Unique(named), func(desc oci.Descriptor) bool { return !oci.IsIndexType(desc.MediaType) })
		children, err := parallel.Map(ctx, indexes, func(ctx context.Context, desc oci.Descriptor) ([]oci.Descriptor, error) {
			m, err := read(ctx, desc)
			return m.Children, err
		})
		if named = slices.Concat(children...); err != nil {
			return nil, err
		}
	}
	// A referrer comes with its subject.
	roots, err = parallel.Map(ctx, roots, func(ctx context.Context, root graph.Root) (graph.Root, error) {
		m, err := read(ctx, root.Manifest.Descriptor)
		return graph.Root{Manifest: m}, err
	})
	return slices.DeleteFunc(roots, func(root graph.Root) bool { return root.Manifest != nil && root.Manifest.Subject != nil }), err
}
