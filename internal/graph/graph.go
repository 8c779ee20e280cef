package graph

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// Graph is what a walk has found.
type Graph struct {
	// Roots has a node for each root, in their order.
	Roots []*Node
	// Nodes holds each node that the roots lead to, nearest first. Stale and unselected attachments are not among them.
	Nodes []*Node

	byDigest map[digest.Digest]*Node
}

// ErrSomePlatforms reports an index of which a store has only some platforms, as docker save writes it.
var ErrSomePlatforms = fault.NotFound.Errorf("only these of its platforms are there")

// newGraph puts in order what the steps of a walk have left in the nodes.
func newGraph(roots []*Node, byDigest map[digest.Digest]*Node) *Graph {
	g, seen := &Graph{Roots: roots, byDigest: byDigest}, map[*Node]bool{nil: true}
	add := func(nodes ...*Node) {
		for _, n := range nodes {
			if !seen[n] {
				seen[n], g.Nodes = true, append(g.Nodes, n)
			}
		}
	}
	add(roots...)
	for i := 0; i < len(g.Nodes); i++ {
		n := g.Nodes[i]
		n.Stale = tidy(slices.DeleteFunc(slices.Clone(n.Attachments), Attachment.holds))
		n.Attachments = tidy(slices.DeleteFunc(n.Attachments, func(a Attachment) bool { return !a.holds() }))
		add(n.Children...)
		for _, a := range n.Attachments {
			add(a.Node)
		}
		add(n.Subject)
	}
	return g
}

// Node returns the node of a manifest that the walk has asked about, or nil.
func (g *Graph) Node(d digest.Digest) *Node { return g.byDigest[d] }

// Unreadable returns the error of the first manifest that is there and cannot be understood, or nil.
func (g *Graph) Unreadable() error { return g.firstError(store.IsUnreadable) }

func (g *Graph) firstError(counts func(error) bool) error {
	for _, n := range g.Nodes {
		if counts(n.Err) {
			return n.Err
		}
		for _, a := range n.Stale {
			if counts(a.Err) {
				return a.Err
			}
		}
	}
	return nil
}

// Verify fails if the graph has a hole: a manifest that cannot be read, a child that
// is missing, or a cycle of referrers. It warns of entries that are not referrers.
func (g *Graph) Verify(ctx context.Context) error {
	if err := g.firstError(func(err error) bool { return fault.NotFound.Ignore(err) != nil }); err != nil {
		return err
	}
	for _, n := range g.Nodes {
		for i, child := range n.Children {
			if child.IsGone() {
				return missingChild(n, child)
			}
			if entry := n.Manifest.Children[i]; child.Manifest != nil && child.Size != entry.Size {
				return store.SizeMismatch(entry, child.Size)
			}
		}
	}
	return g.verifyLists(ctx)
}

func (g *Graph) verifyLists(ctx context.Context) error {
	subjectOf := map[*Node]*Node{}
	for _, n := range g.Nodes {
		for _, a := range n.Attachments {
			if a.Link.Tie() == attachment.BySubject {
				subjectOf[a.Node] = n
			}
		}
	}
	for _, n := range g.Nodes {
		for _, a := range n.Stale {
			for above, steps := n, 0; above != nil && steps <= maxDepth; above, steps = subjectOf[above], steps+1 {
				if above == a.Node {
					return fault.Check.Errorf("referrers cycle: %s is listed as a referrer of %s, which leads back to it", a.Digest, n.Digest)
				}
			}
			if a.Manifest != nil {
				notice.Warnf(ctx, "ignoring %s: it is listed as a referrer of %s and is not one", a.Digest, n.Digest)
			}
		}
	}
	return nil
}

func missingChild(index, child *Node) error {
	err := fault.NotFound.Errorf("the index %s lists %s, which is not there", index.Digest, child.Digest)
	var present []string
	for i, entry := range index.Manifest.Children {
		if entry.Platform != nil && attachment.IsPlatform(entry) && !index.Children[i].IsGone() {
			present = append(present, oci.FormatPlatform(entry.Platform))
		}
	}
	if len(present) == 0 {
		return err
	}
	return fmt.Errorf("%w; %w: %s", err, ErrSomePlatforms, strings.Join(present, ", "))
}
