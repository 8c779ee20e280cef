package mirror

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/transfer"
)

// choose returns this shard's names that pass the filter: first those that were asked for, then the listed ones.
// The listed tags that are named for a digest come apart, since most of them only lead to attachments.
func (p *pairRun) choose(ctx context.Context) (names []Name, digestTags []string) {
	var named, plain []string
	for _, name := range p.Names {
		if name.Tag != "" {
			named = append(named, name.Tag)
		}
	}
	for _, tag := range p.sourceTags {
		switch {
		case slices.Contains(named, tag):
		case store.IsWorkTag(tag):
			notice.Infof(ctx, "leaving out %s:%s, which a delete has set for its own use", p.Source.Path(), tag)
		case attachment.IsDigestTag(tag):
			digestTags = append(digestTags, tag)
		default:
			plain = append(plain, tag)
		}
	}
	plain, digestTags = p.Apply(slices.Compact(slices.Sorted(slices.Values(slices.Concat(named, plain))))), p.Apply(digestTags)

	// A share may be empty, and so may all the tags of a layout, without that being the user's mistake.
	inOtherShares := p.Shard.Count > 1 && (len(plain) > 0 || len(digestTags) > 0 && len(p.Include) > 0)
	if inOtherShares || p.IsZero() && len(p.Platforms) == 0 {
		p.hasSelected.Store(true)
	}
	plain = p.own(plain)
	names = slices.DeleteFunc(slices.Clone(p.Names), func(name Name) bool {
		if name.Tag == "" {
			return !p.Shard.owns(p.shardName, string(name.Digest))
		}
		return !slices.Contains(plain, name.Tag)
	})
	for _, tag := range plain {
		if !slices.Contains(named, tag) {
			names = append(names, Name{Tag: tag})
		}
	}
	return names, p.own(digestTags)
}

// own returns the tags that are this shard's.
func (p *pairRun) own(tags []string) []string {
	// Without the host or a layout's path, which may differ from job to job.
	return slices.DeleteFunc(slices.Clone(tags), func(tag string) bool { return !p.Shard.owns(p.shardName, tag) })
}

// announce tells Found of the roots, and of the other tags that may be taken as they are.
func (p *pairRun) announce(roots []transfer.Root, digestTags []string) {
	if p.Found == nil {
		return
	}
	var names []Name
	for _, root := range roots {
		name := Name{Digest: root.Digest}
		if len(root.Tags) > 0 {
			name = Name{Tag: root.Tags[0]}
		}
		names = append(names, name)
	}
	for _, tag := range digestTags {
		if role, _ := attachment.RoleByName(tag); p.AttachmentTags && role != attachment.RoleOwn {
			names = append(names, Name{Tag: tag})
		}
	}
	p.Found(names)
}

// lookUp returns a root for each name, with its platforms picked. It finishes the names that have none, and fails only if it gives up.
func (p *pairRun) lookUp(ctx context.Context, names []Name) ([]transfer.Root, error) {
	p.advance(progress.Count{Known: len(slices.DeleteFunc(slices.Clone(names), func(name Name) bool { return name.Tag == "" }))})
	roots := make([]transfer.Root, len(names))
	for i, name := range names {
		roots[i].Digest = name.Digest
		if name.Tag != "" {
			roots[i].Tags = []string{name.Tag}
		}
	}
	var picks parallel.Once[digest.Digest, graph.Root]
	return p.sift(ctx, roots, func(ctx context.Context, root *transfer.Root) (err error) {
		// Where every manifest is going to be read, asking for its digest first would be a request in vain.
		reference, read := cmp.Or(string(root.Digest), strings.Join(root.Tags, "")), p.Scrutiny == transfer.CheckBlobs
		found, err := graph.ResolveRoot(ctx, p.images, reference, graph.Pick{Read: read})
		if err != nil {
			return err
		}
		root.Descriptor, root.Manifest = oci.Plain(found.Descriptor), found.Manifest
		if err := p.Target.CheckTags(root.Tags); err != nil {
			return err
		}
		if root.IsAttachment, err = p.isMarkToKeepApart(ctx, *root); err != nil {
			return err
		}
		return p.pickPlatforms(ctx, &picks, root)
	})
}

// isMarkToKeepApart reports whether the root is a mark, and the target has a referrers repository for it.
func (p *pairRun) isMarkToKeepApart(ctx context.Context, root transfer.Root) (bool, error) {
	if role, _ := attachment.RoleOf(strings.Join(root.Tags, ""), root.Descriptor); role != attachment.RoleMark || !p.hasReferrersRepo {
		return false, nil
	}
	m, err := p.images.Manifest(ctx, string(root.Digest))
	return err == nil && attachment.IsMark(m), err
}

// pickPlatforms narrows a root to the wanted platforms. It fails with graph.ErrNoPlatform if it has none of them.
func (p *pairRun) pickPlatforms(ctx context.Context, picks *parallel.Once[digest.Digest, graph.Root], root *transfer.Root) error {
	if len(p.Platforms) == 0 {
		return nil
	}
	picked, err := picks.Settle(ctx, root.Digest, func() (graph.Root, error) {
		pick := graph.Pick{Platforms: p.Platforms, AnyOf: true, TrustIndex: true}
		if root.Manifest != nil {
			return pick.From(ctx, p.from, root.Manifest)
		}
		return graph.ResolveRoot(ctx, p.from, string(root.Digest), pick)
	})
	if err != nil {
		return err
	}
	if picked.Digest != root.Digest && !p.ExcludeReferrers {
		notice.Infof(ctx, "with --platform, a tag points to one platform or to a new index. What is attached to the original index does not come along. "+
			"With a single platform, neither do build attestations and SOCI indexes")
	}
	root.Root, root.InIndex = picked, nil // the notice has covered those
	return nil
}

// sift returns the roots that pass a step, and finishes the others. It fails only if it gives up.
func (p *pairRun) sift(ctx context.Context, roots []transfer.Root, step func(context.Context, *transfer.Root) error) ([]transfer.Root, error) {
	passes, err := parallel.Map(ctx, parallel.Indexes(len(roots)), func(ctx context.Context, i int) (bool, error) {
		err := step(ctx, &roots[i])
		if err == nil {
			return true, nil
		}
		return false, p.fail(ctx, roots[i], err)
	})
	var passed []transfer.Root
	for i, root := range roots {
		if passes[i] {
			passed = append(passed, root)
		}
	}
	return passed, err
}
