package inspect

import (
	"context"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/oci"
)

// Tree is a manifest with what is attached to it.
type Tree struct {
	oci.Descriptor
	// Link is how an attachment is attached. Its convention is nil for a root or a child.
	Link attachment.Link
	// Kinds are the names, such as sbom, that an attachment stands for.
	Kinds []string
	// Predicates are the in-toto predicate types of its layers, if the manifest was read.
	Predicates []string
	// Absent marks a manifest that is not there.
	Absent    bool
	Referrers []*Tree
	Children  []*Tree
	// TotalSize is set for the platforms in an overview.
	TotalSize int64
	// Missing holds the required types that are not attached here.
	Missing []string

	// platformsUnknown says that platforms must have something, and the manifest that would list them is gone.
	platformsUnknown bool
}

type treeBuilder struct {
	opts DiscoverOptions
	path map[digest.Digest]bool // an index may list its own subject
	size int
}

func (b *treeBuilder) build(ctx context.Context, n *graph.Node, desc oci.Descriptor, depth int, mustHave bool) *Tree {
	tree := &Tree{Descriptor: desc, Absent: n.Size == 0 && n.Manifest == nil}
	b.size++
	if b.size > graph.MaxNodes || b.path[n.Digest] {
		return tree
	}
	b.path[n.Digest] = true
	defer delete(b.path, n.Digest)
	for _, required := range b.opts.Require {
		if mustHave && len(b.opts.requiring(required).Apply(ctx, n.Attachments)) == 0 && !slices.Contains(tree.Missing, required) {
			tree.Missing = append(tree.Missing, required)
		}
	}
	if b.opts.Depth == 0 || depth < b.opts.Depth {
		for _, a := range b.opts.choose(ctx, depth, n.Attachments) {
			referrer := b.build(ctx, a.Node, a.Listed(), depth+1, false)
			referrer.Link, referrer.Kinds, referrer.Predicates = a.Link, a.Kinds(), kind.Predicates(nil, a.Layers())
			tree.Referrers = append(tree.Referrers, referrer)
		}
	}
	if len(n.Children) == 0 {
		return tree
	}
	listed := oci.DigestSet(n.Manifest.Children)
	for i, child := range n.Children {
		entry := n.Manifest.Children[i]
		if link, attached := attachment.ByIndexLink(entry); attached && listed[link.Subject] && !isPlatform(entry, child) {
			continue // it shows under its platform
		}
		if child.Err != nil {
			tree.Children = append(tree.Children, &Tree{Descriptor: entry, Absent: true, Missing: b.opts.Require})
			continue
		}
		isGated := depth == 0 && !oci.IsIndexType(child.MediaType) && isPlatform(entry, child)
		tree.Children = append(tree.Children, b.build(ctx, child, entry, depth, isGated))
	}
	return tree
}
