package graph

import (
	"cmp"
	"context"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// Root is where a walk starts.
type Root struct {
	// Descriptor may hold only a digest. Such a root need not exist, and then stands for what is attached to it.
	oci.Descriptor
	// Manifest is nil unless it has been read.
	Manifest *oci.Manifest
	// PickedFrom is the digest that the reference named, if a platform was picked from it.
	PickedFrom digest.Digest
	// InIndex is what the index, from which the root was picked, has attached to it.
	InIndex []attachment.Link
}

// RootOf returns the root for a manifest that has been read.
func RootOf(m *oci.Manifest) Root { return Root{Descriptor: m.Descriptor, Manifest: m} }

// Named returns the digest that the reference named. That is the one which people sign.
func (r Root) Named() digest.Digest { return cmp.Or(r.PickedFrom, r.Digest) }

// Pick says how a reference becomes a root.
type Pick struct {
	// Platforms picks the manifest of one platform, or makes an index of several.
	Platforms []ocispec.Platform
	// AnyOf is for one of many manifests, which need not have all of Platforms. With
	// none of them it is ErrNoPlatform, and content without a platform is taken as it is.
	AnyOf bool
	// Read reads the manifest even if no platform is to be picked.
	Read bool
	// TrustIndex takes the word of an index for the platform that it lists, and does not read that manifest.
	TrustIndex bool
}

// OnePlatform returns the Pick for a platform that may be nil.
func OnePlatform(platform *ocispec.Platform) Pick {
	if platform == nil {
		return Pick{}
	}
	return Pick{Platforms: []ocispec.Platform{*platform}}
}

// ResolveRoot returns the root that a tag or digest names.
func ResolveRoot(ctx context.Context, s store.Source, reference string, pick Pick) (Root, error) {
	if len(pick.Platforms) == 0 && !pick.Read {
		desc, err := s.Resolve(ctx, reference)
		return Root{Descriptor: desc}, err
	}
	m, err := s.Manifest(ctx, reference)
	if err != nil {
		return Root{}, err
	}
	return pick.From(ctx, s, m)
}

// From returns the root that stands for m.
func (p Pick) From(ctx context.Context, s store.Source, m *oci.Manifest) (Root, error) {
	root, err := p.apply(ctx, s, m)
	if root.Digest != m.Digest {
		root.PickedFrom = m.Digest
	}
	return root, err
}

// Find returns the manifest of the root that reference names, for a platform that may be nil.
func Find(ctx context.Context, s store.Source, reference string, platform *ocispec.Platform) (*oci.Manifest, error) {
	pick := OnePlatform(platform)
	pick.Read = true
	root, err := ResolveRoot(ctx, s, reference, pick)
	return root.Manifest, err
}

// Resolve is Find for when the descriptor is enough.
func Resolve(ctx context.Context, s store.Source, reference string, platform *ocispec.Platform) (oci.Descriptor, error) {
	root, err := ResolveRoot(ctx, s, reference, OnePlatform(platform))
	return root.Descriptor, err
}
