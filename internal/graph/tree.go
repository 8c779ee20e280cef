package graph

import (
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
)

// Tree is a manifest with what is attached to it.
type Tree struct {
	oci.Descriptor
	CosignTag string
	// InIndex marks a build attestation.
	InIndex bool
	// Kinds are the names, such as sbom, that an attachment stands for.
	Kinds []string
	// Manifest is nil for a subject that is not there, and may have no content.
	Manifest  *oci.Manifest
	Referrers []*Tree
	Children  []*Tree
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

func (b *treeBuilder) build(n *Node, desc oci.Descriptor, depth int, mustHave bool) *Tree {
	tree := &Tree{Descriptor: desc}
	if n.Size > 0 {
		tree.Manifest = n.Manifest
	}
	if b.size++; b.size > maxNodes || b.path[n.Digest] {
		return tree
	}
	b.path[n.Digest] = true
	defer delete(b.path, n.Digest)
	for _, required := range b.opts.Require {
		if mustHave && len(b.opts.requiring(required).Apply(n.Attachments)) == 0 && !slices.Contains(tree.Missing, required) {
			tree.Missing = append(tree.Missing, required)
		}
	}
	if b.opts.Depth == 0 || depth < b.opts.Depth {
		for _, a := range b.opts.choose(depth, n.Attachments) {
			referrer := b.build(a.Node, a.Listed(), depth+1, false)
			referrer.CosignTag, referrer.InIndex, referrer.Kinds = a.CosignTag, a.InIndex, a.Kinds()
			tree.Referrers = append(tree.Referrers, referrer)
		}
	}
	listed := oci.DigestSet(n.Children)
	for i, child := range n.ChildNodes {
		if about := oci.Attested(n.Children[i]); listed[about] && about != n.Children[i].Digest {
			continue // it shows under its platform
		}
		if child == nil {
			tree.Children = append(tree.Children, &Tree{Descriptor: n.Children[i], Missing: b.opts.Require})
			continue
		}
		isPlatform := depth == 0 && !child.IsIndex() && !oci.IsBuildAttestation(n.Children[i])
		tree.Children = append(tree.Children, b.build(child, n.Children[i], depth, isPlatform))
	}
	return tree
}

// Unmet returns an error that names each required type that is missing, or nil.
func (t *Tree) Unmet() error {
	if t.platformsUnknown {
		return fault.Check.Errorf("%s is not there, so its platforms and what they lack cannot be known", t.Digest)
	}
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
