package mirror

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// inOtherShards returns the manifests that a source has under a tag of another shard, and that the target does not have under that tag yet.
// This run may be about to take their last tag, as after a rename.
func (d *deletion) inOtherShards(ctx context.Context, o *outcome, target store.ManifestReader) (map[digest.Digest]bool, error) {
	others := slices.DeleteFunc(o.Apply(o.sourceTags), func(tag string) bool { return attachment.IsDigestTag(tag) || d.Shard.owns(o.shardName, tag) })
	if len(others) == 0 {
		return nil, nil
	}
	opened, release, err := d.openSource(ctx, o.Pair)
	if err != nil {
		return nil, err
	}
	defer release()
	source, pick := store.ForSubjects(opened), graph.Pick{Platforms: o.Platforms, AnyOf: true, TrustIndex: true}
	roots, err := parallel.Map(ctx, others, func(ctx context.Context, tag string) (graph.Root, error) {
		root, err := graph.ResolveRoot(ctx, source, tag, pick)
		if errors.Is(err, graph.ErrNoPlatform) {
			return graph.Root{}, nil
		}
		if _, had := slices.BinarySearch(d.before, tag); had && err == nil {
			if desc, _ := target.Resolve(ctx, tag); desc.Digest == root.Digest { // after a failure, it is protected
				return graph.Root{}, nil
			}
		}
		return root, store.IgnoreBroken(err)
	})
	if err != nil {
		return nil, fmt.Errorf("look up the tags of the other shards: %w", err)
	}
	roots = slices.DeleteFunc(roots, func(root graph.Root) bool { return root.Digest == "" })
	g, err := graph.NewView(source).Walk(ctx, roots, graph.Walk{Follow: graph.Children, Trust: graph.OnlyIndexes})
	if err != nil {
		return nil, fmt.Errorf("read the indexes of the other shards: %w", err)
	}
	manifests := map[digest.Digest]bool{}
	for _, n := range g.Nodes {
		manifests[n.Digest] = true
	}
	return manifests, nil
}
