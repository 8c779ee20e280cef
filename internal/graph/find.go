package graph

import (
	"context"
	"encoding/json"
	"slices"
	"strings"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// Find returns the manifest that reference names or, if platform is set, its
// child for that platform, described as the index describes it.
func Find(ctx context.Context, s store.Store, reference string, platform *ocispec.Platform) (*oci.Manifest, error) {
	m, err := s.Manifest(ctx, reference)
	if err != nil || platform == nil {
		return m, err
	}
	if !m.IsIndex() {
		got, err := PlatformOf(ctx, s, m)
		if err == nil && !oci.MatchesPlatform(got, *platform) {
			err = noPlatform(*platform, []oci.Descriptor{{Platform: got}})
		}
		return m, err
	}
	i := slices.IndexFunc(m.Children, func(child oci.Descriptor) bool { return oci.MatchesPlatform(child.Platform, *platform) })
	if i < 0 {
		return nil, noPlatform(*platform, m.Children)
	}
	child, err := s.Manifest(ctx, string(m.Children[i].Digest))
	if err != nil {
		return nil, err
	}
	if child.Size != m.Children[i].Size {
		return nil, store.SizeMismatch(m.Children[i], child.Size)
	}
	child.Descriptor = m.Children[i]
	return child, nil
}

// Resolve is Find for when the descriptor is enough.
func Resolve(ctx context.Context, s store.Store, reference string, platform *ocispec.Platform) (oci.Descriptor, error) {
	if platform == nil {
		return s.Resolve(ctx, reference)
	}
	m, err := Find(ctx, s, reference, platform)
	if err != nil {
		return oci.Descriptor{}, err
	}
	return m.Descriptor, nil
}

// PlatformOf reads the platform in the config of an image. It is nil for anything else.
func PlatformOf(ctx context.Context, s store.Store, m *oci.Manifest) (*ocispec.Platform, error) {
	if !m.IsImage() {
		return nil, nil
	}
	config, err := store.BlobIn(s, *m.Config).Bytes(ctx, oci.MaxManifestSize)
	if err != nil {
		return nil, err
	}
	var platform ocispec.Platform
	if json.Unmarshal(config, &platform) != nil || platform.OS == "" || platform.Architecture == "" {
		return nil, nil
	}
	return &platform, nil
}

func noPlatform(want ocispec.Platform, among []oci.Descriptor) error {
	var names []string
	for _, desc := range among {
		if desc.Platform != nil && !oci.IsBuildAttestation(desc) {
			names = append(names, oci.FormatPlatform(desc.Platform))
		}
	}
	if len(names) == 0 {
		return fault.NotFound.Errorf("no manifest for %s: the artifact names no platform", oci.FormatPlatform(&want))
	}
	return fault.NotFound.Errorf("no manifest for %s: there is %s", oci.FormatPlatform(&want), strings.Join(names, ", "))
}

// narrow returns index with only the given platforms, the children that have
// none, and the build attestations of those kept. That is a new index, unless
// all of them stay.
func narrow(index *oci.Manifest, platforms []ocispec.Platform) (*oci.Manifest, error) {
	if !index.IsIndex() {
		return nil, fault.Usage.Errorf("several platforms need an index, and %s is a single manifest", index.Digest)
	}
	chosen := map[string]bool{}
	for _, platform := range platforms {
		found := false
		for _, child := range index.Children {
			if oci.MatchesPlatform(child.Platform, platform) {
				chosen[string(child.Digest)], found = true, true
			}
		}
		if !found {
			return nil, noPlatform(platform, index.Children)
		}
	}
	var doc ocispec.Index
	if err := json.Unmarshal(index.Raw, &doc); err != nil {
		return nil, err
	}
	doc.MediaType = index.MediaType
	doc.Manifests = slices.DeleteFunc(doc.Manifests, func(child oci.Descriptor) bool {
		return child.Platform != nil && !chosen[string(child.Digest)] && !chosen[child.Annotations["vnd.docker.reference.digest"]]
	})
	if len(doc.Manifests) == len(index.Children) {
		return index, nil
	}
	return oci.Encode(doc)
}

// Platforms returns the manifests below an index, at any depth, as their indexes describe them.
func Platforms(ctx context.Context, s store.Store, index *oci.Manifest) ([]oci.Descriptor, error) {
	w := newWalker(s, follow{children: true})
	if _, err := w.walk(ctx, index); err != nil {
		return nil, err
	}
	var platforms []oci.Descriptor
	for _, n := range w.order {
		for _, child := range n.Children {
			if !oci.IsIndexType(child.MediaType) && !oci.IsBuildAttestation(child) {
				platforms = append(platforms, child)
			}
		}
	}
	return oci.Unique(platforms), nil
}
