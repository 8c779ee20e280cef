package mirror

import (
	"context"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/transfer"
)

// syncDigestTags copies those of the tags named for a digest that are more than a way to find attachments.
func (p *pairRun) syncDigestTags(ctx context.Context, tags []string) error {
	tags = slices.DeleteFunc(tags, p.copier.Followed)
	var names []Name
	for i, wanted := range parallel.Try(tags, func(tag string) (bool, error) { return p.wantsDigestTag(ctx, tag) }) {
		if wanted.Err != nil {
			p.advance(progress.Count{Known: 1})
			if err := p.fail(ctx, transfer.Root{Tags: tags[i : i+1]}, wanted.Err); err != nil {
				return err
			}
		} else if wanted.Value {
			names = append(names, Name{Tag: tags[i]})
		}
	}
	roots, err := p.lookUp(ctx, names)
	if err != nil {
		return err
	}
	return p.copyInBatches(ctx, roots)
}

// wantsDigestTag tells by a tag's content whether it is copied as a tag.
func (p *pairRun) wantsDigestTag(ctx context.Context, name string) (bool, error) {
	if role, _ := attachment.RoleByName(name); p.AttachmentTags && role != attachment.RoleOwn {
		return true, nil
	}
	tag, err := store.ReadTag(ctx, p.images, name)
	switch {
	case fault.NotFound.Matches(err) && tag.Digest == "":
		return false, nil // such tags come and go with their attachments
	case err != nil, tag.Role == attachment.RoleUser:
		return true, err
	case tag.Role == attachment.RoleAttachment:
		link, _ := attachment.ByTagLink(name, tag.Descriptor)
		return link.Convention.Standalone && len(p.Include) > 0, nil
	case tag.Role != attachment.RoleMark:
		return false, nil
	case p.takesUntagged() && !p.ExcludeReferrers && p.checkpoint.IsOpen():
		// Without the marks, a prune of the mirror would take the attachments of images elsewhere for orphans.
		return true, nil
	}
	m, err := p.images.Manifest(ctx, string(tag.Digest))
	return err == nil && !attachment.IsMark(m), err
}

// takesUntagged reports whether the whole repository is wanted, and not only some tags.
func (p *pairRun) takesUntagged() bool { return p.IsZero() && !p.OnlyNames }

// syncUntagged copies what no tag leads to.
func (p *pairRun) syncUntagged(ctx context.Context) error {
	rest, err := p.rest(ctx)
	if err != nil {
		return err
	}
	roots, failures, err := p.copier.Untagged(ctx, p.from.Inventory(), rest)
	if err != nil {
		return err
	}
	// An image that was asked for by its digest has had its turn, and may have failed.
	isNamed := map[Name]bool{}
	for _, name := range p.Names {
		isNamed[name] = true
	}
	roots = slices.DeleteFunc(roots, func(root transfer.Root) bool { return isNamed[Name{Digest: root.Digest}] })
	failures = slices.DeleteFunc(failures, func(failure transfer.Failure) bool { return isNamed[Name{Digest: failure.Digest}] })
	for _, failure := range failures {
		if err := p.fail(ctx, transfer.Root{Root: graph.Root{Descriptor: oci.Descriptor{Digest: failure.Digest}}}, failure.Err); err != nil {
			return err
		}
	}
	for _, root := range roots {
		p.goneSubjects[root.Digest] = root.MediaType == ""
	}
	var picks parallel.Once[digest.Digest, graph.Root]
	roots, err = p.sift(ctx, roots, func(ctx context.Context, root *transfer.Root) error {
		if p.goneSubjects[root.Digest] {
			return nil
		}
		return p.pickPlatforms(ctx, &picks, root)
	})
	if err != nil {
		return err
	}
	return p.copyInBatches(ctx, roots)
}

// rest tells the copier what has become of the tags.
func (p *pairRun) rest(ctx context.Context) (transfer.Rest, error) {
	rest := transfer.Rest{Tags: p.sourceTags, NotCopied: p.unwanted, Failed: p.failedTags}
	rest.Owns = func(d digest.Digest) bool { return p.Shard.owns(p.shardName, string(d)) }
	if p.Shard.Count > 1 || len(p.Platforms) > 0 {
		rest.Failed, rest.NotCopied = nil, slices.DeleteFunc(slices.Clone(p.sourceTags), func(name string) bool {
			if !attachment.IsDigestTag(name) || slices.Contains(p.unwanted, name) || slices.Contains(p.failedTags, name) {
				return false
			}
			if p.Source.Layout == "" {
				return true
			}
			// A layout has an entry for each child, so there the children of every tag have to be known.
			tag, err := store.ReadTag(ctx, p.images, name)
			return err == nil && tag.Role != attachment.RoleUser
		})
	}
	split, ok := p.from.(store.Split)
	if !ok {
		return rest, nil
	}
	hints, err := split.SubjectTags(ctx)
	rest.Tags = slices.Concat(rest.Tags, hints)
	return rest, err
}
