// Package inspect tells what a store holds: the attachments of an image, whether they pass a gate, and what is broken.
package inspect

import (
	"context"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// DiscoverOptions say what Discover shows and requires.
type DiscoverOptions struct {
	Platform *ocispec.Platform
	// Selector's type holds at every depth; the rest of it only for direct attachments.
	Selector graph.Selector
	Depth    int
	Children bool
	// Require names types that must be attached, whatever the selector's type.
	Require []string
	// TrustLists leaves manifests unread where nothing depends on more than a list says.
	TrustLists bool

	// ShowsKinds reads the bundles whose annotation may give the wrong kind. If one cannot be read, the annotation stands.
	ShowsKinds bool

	needsKinds bool
	// counts, if set, narrows the attachments to those that can meet Require.
	counts       graph.Select
	countsByKind bool
}

// Discover returns the tree of what is attached to reference. A digest need not exist.
func Discover(ctx context.Context, s store.Source, reference string, opts DiscoverOptions) (*Tree, error) {
	root, err := opts.findRoot(ctx, s, reference)
	if d, byDigest := oci.AsDigest(reference); byDigest && opts.Platform == nil && fault.NotFound.Matches(err) {
		notice.Infof(ctx, "%s is not there; showing what refers to it", d)
		root, err = graph.Root{Descriptor: oci.Descriptor{Digest: d}}, nil
	}
	if err != nil {
		return nil, err
	}
	view, walk := opts.view(s), opts.walk(s)
	g, err := view.Walk(ctx, []graph.Root{root}, walk)
	if err == nil && opts.ShowsKinds && !walk.OpenBundles {
		walk.OpenBundles = true
		if opened, err := view.Walk(ctx, []graph.Root{root}, walk); err == nil {
			g = opened
		} else if ctx.Err() == nil {
			notice.Warnf(ctx, "what is labelled as a signature may be an attestation: %v", err)
		}
	}
	if err == nil {
		err = g.Verify(ctx)
	}
	if err != nil {
		return nil, err
	}
	trees, err := opts.trees(ctx, view, g, []graph.Root{root})
	if err != nil {
		return nil, err
	}
	return trees[0], nil
}

func (o DiscoverOptions) findRoot(ctx context.Context, s store.Source, reference string) (graph.Root, error) {
	pick := graph.OnePlatform(o.Platform)
	pick.Read = !o.trustsLists() || o.Children
	root, err := graph.ResolveRoot(ctx, s, reference, pick)
	if whole, ok := s.(store.Inventoried); ok && err == nil && root.Manifest == nil && whole.Inventory().HasEntry(root.Digest) {
		pick.Read = true // an entry does not show that the content is there
		return graph.ResolveRoot(ctx, s, reference, pick)
	}
	return root, err
}

// trustsLists is false where more than the type decides what is shown, and for a gate.
func (o DiscoverOptions) trustsLists() bool {
	return o.TrustLists && len(o.Require) == 0 && !o.Selector.HasKind() && len(o.Selector.Annotations) == 0 && o.Selector.Before.IsZero() && !o.Selector.Latest
}

// goesByKind reports whether a name such as signature decides what passes, what is picked or what a table shows.
func (o DiscoverOptions) goesByKind() bool {
	return o.Selector.HasKind() || slices.ContainsFunc(o.Require, kind.IsName) || o.countsByKind || o.needsKinds
}

// selects reports whether the walk can leave out what the selector does not pick. A gate needs all of it.
func (o DiscoverOptions) selects() bool { return len(o.Require) == 0 && !o.Selector.IsZero() }

func (o DiscoverOptions) view(s store.Source) *graph.View {
	view := graph.NewView(s)
	if o.selects() && !o.Selector.HasKind() && len(o.Selector.Types) == 1 {
		view.ListType = o.Selector.Types[0]
	}
	return view
}

func (o DiscoverOptions) walk(s store.Source) graph.Walk {
	walk := graph.Walk{Follow: graph.Attachments | graph.InIndex, MaxDepth: o.Depth, Select: o.counts, OpenBundles: o.goesByKind()}
	if o.Children {
		walk.Follow |= graph.Children
	}
	if o.selects() {
		walk.Select = o.choose
	}
	if !o.trustsLists() {
		return walk
	}
	var stored parallel.Once[digest.Digest, oci.Descriptor]
	walk.Trust = func(ctx context.Context, e graph.Edge) (bool, error) {
		switch {
		case !oci.IsManifestType(e.MediaType) || oci.IsIndexType(e.MediaType) || oci.Verifiable(e.Digest) != nil:
			return false, nil
		case e.Relation == graph.IsAttached:
			tellsKind := !o.needsKinds || len(kind.Of(e.ArtifactType, e.Annotations, nil)) > 0
			return e.Link.Tie() == attachment.BySubject && s.DerivesReferrers() && isTelling(e.Descriptor) && tellsKind, nil
		case e.Relation != graph.IsChild || !attachment.IsPlatform(e.Descriptor):
			return false, nil
		}
		desc, err := stored.Get(e.Digest, func() (oci.Descriptor, error) { return s.Resolve(ctx, string(e.Digest)) })
		return err == nil && desc.Size == e.Size && desc.MediaType == e.MediaType, fault.NotFound.Ignore(err)
	}
	return walk
}

// genericTypes are what registries list when they have looked at the wrong field.
var genericTypes = []string{
	ocispec.MediaTypeEmptyJSON, ocispec.MediaTypeImageConfig, oci.MediaTypeDockerConfig, oci.MediaTypeBytes, "application/json",
	"application/vnd.unknown.artifact.v1", "application/vnd.unknown.config.v1+json", "application/vnd.oci.scratch.v1+json",
}

// isTelling reports whether an entry is complete and plausible.
func isTelling(entry oci.Descriptor) bool {
	const leastManifest = 64 // a media type alone is nearly that long
	return entry.Size >= leastManifest && entry.Size <= oci.MaxManifestSize && oci.IsMediaType(entry.ArtifactType) &&
		!oci.IsManifestType(entry.ArtifactType) && !slices.Contains(genericTypes, entry.ArtifactType)
}

func (o DiscoverOptions) choose(ctx context.Context, depth int, found []graph.Attachment) []graph.Attachment {
	if depth > 0 {
		return graph.Selector{Types: o.Selector.Types, ByKind: o.Selector.ByKind}.Apply(ctx, found)
	}
	return o.Selector.Apply(ctx, found)
}

// trees unfolds the graph below each root, and notes which of the required types are missing.
func (o DiscoverOptions) trees(ctx context.Context, view *graph.View, g *graph.Graph, roots []graph.Root) ([]*Tree, error) {
	trees := make([]*Tree, len(roots))
	var lacking []*Tree
	var indexes []graph.Root
	links := graph.InIndex
	for i, n := range g.Roots {
		b := treeBuilder{opts: o, path: map[digest.Digest]bool{}}
		tree := b.build(ctx, n, roots[i].Descriptor, 0, true)
		if b.size > graph.MaxNodes {
			return nil, graph.ErrTooLarge
		}
		tree.platformsUnknown = tree.Absent && o.Children && len(o.Require) > 0
		if len(tree.Missing) > 0 && oci.IsIndexType(tree.MediaType) {
			lacking, indexes = append(lacking, tree), append(indexes, roots[i])
			if slices.ContainsFunc(tree.Missing, describesPlatform) {
				links |= graph.Attachments
			}
		}
		trees[i] = tree
	}
	below, err := o.walkIndexes(ctx, view, indexes, links)
	if err != nil {
		return nil, err
	}
	for i, tree := range lacking {
		tree.Missing = slices.DeleteFunc(tree.Missing, func(required string) bool { return attestsAll(ctx, below.Roots[i], o.requiring(required)) })
	}
	return trees, nil
}
