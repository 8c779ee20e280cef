package graph

import (
	"context"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// FindSubject is Find for when only the attachments are wanted. A digest need not be there.
func FindSubject(ctx context.Context, s store.Source, reference string, platform *ocispec.Platform) (*oci.Manifest, error) {
	if platform != nil {
		return Find(ctx, s, reference, platform)
	}
	if d, byDigest := oci.AsDigest(reference); byDigest {
		return &oci.Manifest{Descriptor: oci.Descriptor{Digest: d}}, nil
	}
	desc, err := s.Resolve(ctx, reference)
	return &oci.Manifest{Descriptor: desc}, err
}

// Attachments returns what is directly attached to subject and matches, oldest first.
// The subject needs no content.
func Attachments(ctx context.Context, s store.Source, subject *oci.Manifest, selector Selector) ([]Attachment, error) {
	w := newWalker(s, follow{attachments: true, attestations: true, maxDepth: 1, choose: selector.direct()})
	nodes, err := w.walk(ctx, subject)
	if err != nil {
		return nil, err
	}
	return nodes[0].Attachments, nil
}

// Attached returns the roots with what is attached to them at every depth, and
// all of those as one list. It goes on past what is missing.
func Attached(ctx context.Context, s store.Source, roots []*oci.Manifest) (nodes, all []*Node, err error) {
	w := newWalker(s, follow{attachments: true, tolerant: true})
	nodes, err = w.walk(ctx, roots...)
	return nodes, w.order, err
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
