package graph

import (
	"context"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

func verifiedWalk(ctx context.Context, s store.Source, root Root, opts Walk) (*Graph, error) {
	g, err := NewView(s).Walk(ctx, []Root{root}, opts)
	if err != nil {
		return nil, err
	}
	return g, g.Verify(ctx)
}

// AttachedTo returns what is directly attached to subject and matches, oldest first. Each has been read.
func AttachedTo(ctx context.Context, s store.Source, subject Root, selector Selector) ([]Attachment, error) {
	g, err := verifiedWalk(ctx, s, subject, Walk{Follow: Attachments | InIndex, MaxDepth: 1, Select: selector.Direct(), OpenBundles: selector.HasKind()})
	if err != nil {
		return nil, err
	}
	return g.Roots[0].Attachments, nil
}

// Contents returns root and its children at every depth and, if asked, their subjects.
func Contents(ctx context.Context, s store.Source, root *oci.Manifest, subjects bool) ([]*oci.Manifest, error) {
	opts := Walk{Follow: Children}
	if subjects {
		opts.Follow |= Subjects
	}
	g, err := verifiedWalk(ctx, s, RootOf(root), opts)
	if err != nil {
		return nil, err
	}
	manifests := make([]*oci.Manifest, len(g.Nodes))
	for i, n := range g.Nodes {
		if n.Subject != nil && n.Subject.IsGone() {
			return nil, fault.NotFound.Errorf("the subject %s of %s is not there", n.Subject.Digest, n.Digest)
		}
		manifests[i] = n.Manifest
	}
	return manifests, nil
}

// Platforms returns the manifests below an index, at any depth, as their indexes describe them.
func Platforms(ctx context.Context, s store.Source, index *oci.Manifest) ([]oci.Descriptor, error) {
	manifests, err := Contents(ctx, s, index, false)
	var platforms []oci.Descriptor
	for _, m := range manifests {
		for _, entry := range m.Children {
			if !oci.IsIndexType(entry.MediaType) && attachment.IsPlatform(entry) {
				platforms = append(platforms, entry)
			}
		}
	}
	return oci.Unique(platforms), err
}

// OnlyIndexes is a Walk.Trust for finding children: it has every manifest read that may be an index, and no other.
func OnlyIndexes(_ context.Context, e Edge) (bool, error) {
	return isKnownImage(e.Descriptor), nil
}
