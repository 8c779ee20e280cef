package mirror

import (
	"context"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/transfer"
)

// syncDigestTags copies those of the tags named for a digest that are more than a way to find attachments.
func (p *pairRun) syncDigestTags(ctx context.Context, tags []string) error {
	tags = slices.DeleteFunc(p.own(tags), p.copier.Followed)
	wanted, err := parallel.Map(ctx, tags, p.wantsDigestTag)
	if err != nil {
		return err
	}
	var chosen []string
	for i, tag := range tags {
		if wanted[i] {
			chosen = append(chosen, tag)
		}
	}
	return p.syncTags(ctx, chosen)
}

// wantsDigestTag tells by a tag's content whether it is copied as a tag.
func (p *pairRun) wantsDigestTag(ctx context.Context, name string) (bool, error) {
	tag, err := store.ReadTag(ctx, p.images, name)
	switch {
	case fault.NotFound.Matches(err) && tag.Digest == "":
		return false, ctx.Err() // such tags come and go with their attachments
	case err != nil, tag.Role == attachment.RoleUser:
		return true, ctx.Err() // one that cannot be read fails as a tag of its own
	case tag.Role == attachment.RoleAttachment:
		link, _ := attachment.ByTagLink(name, tag.Descriptor)
		return link.Convention.Standalone && len(p.Include) > 0, nil
	case tag.Role != attachment.RoleMark:
		return false, nil
	case p.takesUntagged() && !p.ExcludeReferrers && !p.hasGate():
		// Without the marks, a prune of the mirror would take the attachments of images elsewhere for orphans.
		return true, nil
	}
	m, err := p.images.Manifest(ctx, string(tag.Digest))
	return err != nil || !attachment.IsMark(m), ctx.Err()
}

// takesUntagged reports whether the whole repository is wanted, and not only some tags.
func (p *pairRun) takesUntagged() bool { return p.IsZero() }

// syncUntagged copies what no tag leads to.
func (p *pairRun) syncUntagged(ctx context.Context, from store.Store, tags []string) error {
	rest := transfer.Rest{Tags: tags, NotCopied: p.notCopied, Owns: func(d digest.Digest) bool { return p.Shard.owns(p.Source.Repository, string(d)) }}
	if p.Shard.Count > 1 || len(p.Platforms) > 0 {
		rest.NotCopied = slices.DeleteFunc(slices.Clone(tags), func(name string) bool {
			// A layout has an entry for each child, so there the children of every tag have to be known.
			if !attachment.IsDigestTag(name) || p.Source.Layout == "" {
				return attachment.IsDigestTag(name) && !slices.Contains(p.notCopied, name)
			}
			tag, _ := store.ReadTag(ctx, p.images, name)
			return tag.Role != attachment.RoleUser
		})
	}
	if split, ok := from.(store.Split); ok {
		hints, err := split.SubjectTags(ctx)
		if err != nil {
			return err
		}
		rest.Tags = slices.Concat(tags, hints)
	}
	roots, err := p.copier.Untagged(ctx, from, rest)
	if err != nil {
		return err
	}
	for _, root := range roots {
		p.goneSubjects[root.Digest] = root.MediaType == ""
	}
	return p.copyInBatches(ctx, roots)
}
