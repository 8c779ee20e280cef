package graph

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// DiscoverOptions say what Discover shows and requires.
type DiscoverOptions struct {
	Platform *ocispec.Platform
	// Selector's type holds at every depth; the rest of it only for direct attachments.
	Selector Selector
	Depth    int
	Children bool
	// Require names types that must be attached, whatever the selector's type.
	Require []string
}

// Tree is a manifest with what is attached to it.
type Tree struct {
	oci.Descriptor
	CosignTag string
	// Manifest is nil for a subject that is not there.
	Manifest  *oci.Manifest
	Referrers []*Tree
	Children  []*Tree
	// Missing holds the required types that are not attached here.
	Missing []string
}

// Discover returns the tree of what is attached to reference. A digest need not exist.
func Discover(ctx context.Context, s store.Source, reference string, opts DiscoverOptions) (*Tree, error) {
	root, err := Find(ctx, s, reference, opts.Platform)
	if d, byDigest := oci.AsDigest(reference); byDigest && opts.Platform == nil && fault.NotFound.Matches(err) {
		logrus.Infof("%s is not there; showing what refers to it", d)
		root, err = &oci.Manifest{Descriptor: oci.Descriptor{Digest: d}}, nil
	}
	if err != nil {
		return nil, err
	}
	f := follow{children: opts.Children, attachments: true, maxDepth: opts.Depth}
	if len(opts.Require) == 0 {
		f.artifactType, f.choose = opts.Selector.Type, opts.choose
	}
	nodes, err := newWalker(s, f).walk(ctx, root)
	if err != nil {
		return nil, err
	}
	b := treeBuilder{opts: opts, path: map[digest.Digest]bool{}}
	tree := b.build(nodes[0], root.Descriptor, 0, true)
	if b.size > maxNodes {
		return nil, errTooLarge
	}
	return tree, nil
}

func (o DiscoverOptions) choose(depth int, found []Attachment) []Attachment {
	if depth > 0 {
		return Selector{Type: o.Selector.Type}.Apply(found)
	}
	return o.Selector.Apply(found)
}

type treeBuilder struct {
	opts DiscoverOptions
	path map[digest.Digest]bool // an index may list its own subject
	size int
}

func (b *treeBuilder) build(n *Node, desc oci.Descriptor, depth int, mustHave bool) *Tree {
	tree := &Tree{Descriptor: desc}
	if n.Raw != nil {
		tree.Manifest = n.Manifest
	}
	if b.size++; b.size > maxNodes || b.path[n.Digest] {
		return tree
	}
	b.path[n.Digest] = true
	defer delete(b.path, n.Digest)
	for _, required := range b.opts.Require {
		selector := b.opts.Selector
		selector.Type = required
		if mustHave && len(selector.Apply(n.Attachments)) == 0 && !slices.Contains(tree.Missing, required) {
			tree.Missing = append(tree.Missing, required)
		}
	}
	if b.opts.Depth == 0 || depth < b.opts.Depth {
		for _, a := range b.opts.choose(depth, n.Attachments) {
			entry := a.Entry()
			entry.ArtifactType = a.Type()
			referrer := b.build(a.Node, entry, depth+1, false)
			referrer.CosignTag = a.CosignTag
			tree.Referrers = append(tree.Referrers, referrer)
		}
	}
	for i, child := range n.ChildNodes {
		isPlatform := depth == 0 && !child.IsIndex() && !oci.IsBuildAttestation(n.Children[i])
		tree.Children = append(tree.Children, b.build(child, n.Children[i], depth, isPlatform))
	}
	return tree
}

// Unmet returns an error that names each required type that is missing, or nil.
func (t *Tree) Unmet() error {
	if lines := t.unmet(); len(lines) > 0 {
		return fault.Check.Errorf("required attachments are missing:\n%s", strings.Join(lines, "\n"))
	}
	return nil
}

func (t *Tree) unmet() (lines []string) {
	name := string(t.Digest)
	if t.Platform != nil {
		name = oci.FormatPlatform(t.Platform) + " (" + name + ")"
	}
	for _, required := range t.Missing {
		lines = append(lines, fmt.Sprintf("  %s on %s", required, name))
	}
	for _, child := range t.Children {
		lines = append(lines, child.unmet()...)
	}
	return lines
}

// Attachments returns what is directly attached to subject and matches, oldest first.
func Attachments(ctx context.Context, s store.Source, subject oci.Descriptor, selector Selector) ([]Attachment, error) {
	w := newWalker(s, follow{attachments: true, maxDepth: 1, choose: selector.direct})
	nodes, err := w.walk(ctx, &oci.Manifest{Descriptor: subject})
	if err != nil {
		return nil, err
	}
	return nodes[0].Attachments, nil
}

// Contents returns root and its children at every depth and, if asked, their subjects.
func Contents(ctx context.Context, s store.Source, root *oci.Manifest, subjects bool) ([]*oci.Manifest, error) {
	w := newWalker(s, follow{children: true, subjects: subjects})
	if _, err := w.walk(ctx, root); err != nil {
		return nil, err
	}
	manifests := make([]*oci.Manifest, len(w.order))
	for i, n := range w.order {
		if subjects && n.Subject != nil && n.SubjectNode == nil {
			return nil, fault.NotFound.Errorf("the subject %s of %s is not there", n.Subject.Digest, n.Digest)
		}
		manifests[i] = n.Manifest
	}
	return manifests, nil
}

// Attached returns the roots with what is attached to them at every depth, and
// all of those as one list. It goes on past what is missing.
func Attached(ctx context.Context, s store.Source, roots []*oci.Manifest) (nodes, all []*Node, err error) {
	w := newWalker(s, follow{attachments: true, tolerant: true})
	nodes, err = w.walk(ctx, roots...)
	return nodes, w.order, err
}
