package graph

import (
	"cmp"
	"context"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/kind"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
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
	// TakeListsAtTheirWord leaves manifests unread where nothing depends on more than a list says.
	TakeListsAtTheirWord bool

	needsKinds bool
}

// Discover returns the tree of what is attached to reference. A digest need not exist.
func Discover(ctx context.Context, s store.Source, reference string, opts DiscoverOptions) (*Tree, error) {
	root, err := opts.findRoot(ctx, s, reference)
	if d, byDigest := oci.AsDigest(reference); byDigest && opts.Platform == nil && fault.NotFound.Matches(err) {
		logrus.Infof("%s is not there; showing what refers to it", d)
		root, err = &oci.Manifest{Descriptor: oci.Descriptor{Digest: d}}, nil
	}
	if err != nil {
		return nil, err
	}
	trees, err := opts.trees(ctx, newWalker(s, opts.follow(s)), []*oci.Manifest{root})
	if err != nil {
		return nil, err
	}
	return trees[0], nil
}

func (o DiscoverOptions) findRoot(ctx context.Context, s store.Source, reference string) (*oci.Manifest, error) {
	if !o.trustsLists() || o.Children || o.Platform != nil {
		return Find(ctx, s, reference, o.Platform)
	}
	desc, err := s.Resolve(ctx, reference)
	if inventory, ok := s.(store.Inventory); ok && err == nil && inventory.HasEntry(desc.Digest) {
		return s.Manifest(ctx, reference) // an entry does not show that the content is there
	}
	return &oci.Manifest{Descriptor: desc}, err
}

// trustsLists is false where more than the type decides what is shown, and for a gate.
func (o DiscoverOptions) trustsLists() bool {
	return o.TakeListsAtTheirWord && len(o.Require) == 0 && !o.Selector.isKind() && len(o.Selector.Annotations) == 0 && o.Selector.Before.IsZero() && !o.Selector.Latest
}

func (o DiscoverOptions) follow(s store.Source) follow {
	f := follow{children: o.Children, attachments: true, attestations: true, maxDepth: o.Depth}
	if len(o.Require) == 0 && !o.Selector.IsZero() {
		if f.choose = o.choose; !o.Selector.isKind() {
			f.artifactType = o.Selector.Type
		}
	}
	if !o.trustsLists() {
		return f
	}
	var stored parallel.Once[digest.Digest, oci.Descriptor]
	f.unread = func(ctx context.Context, to link) (bool, error) {
		switch {
		case !oci.IsManifestType(to.MediaType) || oci.IsIndexType(to.MediaType) || oci.Verifiable(to.Digest) != nil:
			return false, nil
		case to.kind == toReferrer:
			return s.DerivesReferrers() && isTelling(to.Descriptor) && (!o.needsKinds || len(kind.Of(to.ArtifactType, to.Annotations, nil)) > 0), nil
		case to.kind != toChild || oci.IsBuildAttestation(to.Descriptor):
			return false, nil
		}
		desc, err := stored.Get(to.Digest, func() (oci.Descriptor, error) { return s.Resolve(ctx, string(to.Digest)) })
		return err == nil && desc.Size == to.Size && desc.MediaType == to.MediaType, fault.NotFound.Ignore(err)
	}
	return f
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

func (o DiscoverOptions) choose(depth int, found []Attachment) []Attachment {
	if depth > 0 {
		return Selector{Type: o.Selector.Type, ByKind: o.Selector.ByKind}.Apply(found)
	}
	return o.Selector.Apply(found)
}

func (o DiscoverOptions) trees(ctx context.Context, w *walker, roots []*oci.Manifest) ([]*Tree, error) {
	nodes, err := w.walk(ctx, roots...)
	if err != nil {
		return nil, err
	}
	trees := make([]*Tree, len(roots))
	for i, n := range nodes {
		b := treeBuilder{opts: o, path: map[digest.Digest]bool{}}
		if trees[i] = b.build(n, roots[i].Descriptor, 0, true); b.size > maxNodes {
			return nil, errTooLarge
		}
		trees[i].platformsUnknown = trees[i].Manifest == nil && o.Children && len(o.Require) > 0
	}
	return trees, parallel.Each(ctx, trees, func(ctx context.Context, tree *Tree) (err error) {
		tree.Missing = slices.DeleteFunc(tree.Missing, func(required string) bool {
			attested, readErr := attestsAll(ctx, w.lookup, tree.Manifest, o.requiring(required))
			err = cmp.Or(err, readErr)
			return attested
		})
		return err
	})
}

func (o DiscoverOptions) requiring(artifactType string) Selector {
	selector := o.Selector
	selector.Type, selector.Latest = artifactType, false
	return selector
}

// attestsAll reports whether an index holds a matching build attestation for each
// of its platforms. BuildKit has none for the index itself, so that is all it can have.
func attestsAll(ctx context.Context, l *lookup, index *oci.Manifest, selector Selector) (bool, error) {
	if index == nil {
		return false, nil
	}
	platforms := slices.DeleteFunc(slices.Clone(index.Children), oci.IsBuildAttestation)
	attested, err := parallel.Map(ctx, platforms, func(ctx context.Context, platform oci.Descriptor) (bool, error) {
		if oci.IsIndexType(platform.MediaType) {
			nested, err := l.read(ctx, platform.Digest)
			if err != nil {
				return false, err
			}
			return attestsAll(ctx, l, nested, selector)
		}
		for _, entry := range oci.AttestationsOf(index.Children, platform.Digest) {
			if m, err := l.read(ctx, entry.Digest); err != nil || m != nil && selector.matches(Attachment{Node: &Node{Manifest: m}, InIndex: true}) {
				return err == nil, err
			}
		}
		return false, nil
	})
	return len(platforms) > 0 && !slices.Contains(attested, false), err
}
