package artifact

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// IndexEdit is a change to an index, applied in the order of its fields.
type IndexEdit struct {
	Remove []digest.Digest
	Add    []string
	// Merge names indexes whose children are added.
	Merge []string
	// Type, if set, replaces the artifact type.
	Type        *string
	Annotations map[string]string
}

// Edited is a new index, and what the references of its edit resolved to.
type Edited struct {
	*oci.Manifest
	Base   digest.Digest
	Added  []digest.Digest
	Merged []digest.Digest
}

// EditIndex returns the index that base names, or an empty one if base is
// empty, with the edit applied. It stores nothing.
func EditIndex(ctx context.Context, s store.Source, base string, edit IndexEdit) (edited Edited, err error) {
	doc := oci.NewIndex(nil)
	if base != "" {
		index, err := fetchIndex(ctx, s, base)
		if err != nil {
			return edited, err
		}
		if err := json.Unmarshal(index.Raw, &doc); err != nil {
			return edited, err
		}
		edited.Base, doc.MediaType = index.Digest, index.MediaType
	}
	if err := edit.applyFields(&doc); err != nil {
		return edited, err
	}
	added, err := parallel.Map(ctx, edit.Add, func(ctx context.Context, reference string) (oci.Descriptor, error) {
		return describeChild(ctx, s, reference)
	})
	if err != nil {
		return edited, err
	}
	for _, child := range added {
		doc.Manifests, edited.Added = append(doc.Manifests, child), append(edited.Added, child.Digest)
	}
	for _, reference := range edit.Merge {
		index, err := fetchIndex(ctx, s, reference)
		if err != nil {
			return edited, err
		}
		doc.Manifests, edited.Merged = append(doc.Manifests, index.Entries...), append(edited.Merged, index.Digest)
	}
	edited.Manifest, err = oci.Encode(doc)
	return edited, err
}

func (e IndexEdit) applyFields(doc *ocispec.Index) error {
	if e.Type != nil {
		doc.ArtifactType = *e.Type
		if *e.Type != "" && !oci.IsMediaType(*e.Type) {
			return fault.Usage.Errorf("the artifact type %q is not a media type", *e.Type)
		}
	}
	if e.Annotations != nil {
		doc.Annotations = e.Annotations
	}
	for _, d := range e.Remove {
		if !oci.Lists(doc.Manifests, d) {
			return fault.NotFound.Errorf("the index does not list %s", d)
		}
	}
	// What is attached to a platform goes with it.
	doc.Manifests = slices.DeleteFunc(doc.Manifests, func(child oci.Descriptor) bool {
		link, _ := attachment.ByIndexLink(child)
		return slices.Contains(e.Remove, child.Digest) || slices.Contains(e.Remove, link.Subject) && !slices.Contains(e.Add, string(link.Subject))
	})
	return nil
}

func fetchIndex(ctx context.Context, s store.ManifestReader, reference string) (*oci.Manifest, error) {
	m, err := s.Manifest(ctx, reference)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", reference, err)
	}
	if !m.IsIndex() {
		return nil, fault.Usage.Errorf("%s is not an index", reference)
	}
	return m, nil
}

func describeChild(ctx context.Context, s store.Source, reference string) (oci.Descriptor, error) {
	m, err := s.Manifest(ctx, reference)
	if err != nil {
		return oci.Descriptor{}, fmt.Errorf("%s: %w", reference, err)
	}
	child := oci.Plain(m.Descriptor)
	child.ArtifactType = m.TypeInIndex()
	child.Platform, err = graph.PlatformOf(ctx, s, m)
	return child, err
}
