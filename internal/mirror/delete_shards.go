package mirror

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// notTaken returns the manifests that a source has and that this run may not have reached, though it may be about to take their last tag:
// those without a tag, and those under a tag of another shard that the target does not have yet, as after a rename.
func (d *deletion) notTaken(ctx context.Context, o *outcome, target store.ManifestReader) (map[digest.Digest]bool, error) {
	others := slices.DeleteFunc(o.Apply(o.sourceTags), func(tag string) bool { return attachment.IsDigestTag(tag) || d.Shard.owns(o.shardName, tag) })
	isLocal := o.From != nil || o.Source.Layout != "" // only a layout lists its untagged manifests
	if !o.hasImages() || (len(others) == 0 && !isLocal) {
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
	untagged, err := opened.Inventory().Untagged(ctx)
	if err != nil {
		return nil, err
	}
	for _, desc := range untagged {
		roots = append(roots, graph.Root{Descriptor: oci.Plain(desc)})
	}
	g, err := graph.NewView(source).Walk(ctx, roots, graph.Walk{Follow: graph.Children, Trust: graph.OnlyIndexes})
	if err != nil {
		return nil, fmt.Errorf("read the indexes that the source still has: %w", err)
	}
	manifests := map[digest.Digest]bool{}
	for _, n := range g.Nodes {
		manifests[n.Digest] = true
	}
	return manifests, nil
}
