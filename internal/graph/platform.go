package graph

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// maxUnstated bounds the manifests that are read only to learn their platform.
const maxUnstated = 64

// ErrNoPlatform reports a manifest that has none of the platforms of Pick.AnyOf.
var ErrNoPlatform = fault.NotFound.Errorf("it has none of the platforms")

func (p Pick) apply(ctx context.Context, s store.Source, m *oci.Manifest) (Root, error) {
	if len(p.Platforms) == 0 {
		return RootOf(m), nil
	}
	own, err := PlatformOf(ctx, s, m)
	if err != nil {
		return Root{}, err
	}
	stated := statedIn(m)
	if own != nil {
		stated = []oci.Descriptor{{Platform: own}}
	}
	present := slices.DeleteFunc(slices.Clone(p.Platforms), func(want ocispec.Platform) bool { return len(oci.ForPlatform(stated, want)) == 0 })
	switch {
	case p.AnyOf && len(stated) > 0 && len(present) == 0:
		return Root{}, ErrNoPlatform
	case p.AnyOf && (len(stated) == 0 || !m.IsIndex()):
		return RootOf(m), nil
	case len(p.Platforms) > 1 && p.AnyOf:
		return narrow(m, present)
	case len(p.Platforms) > 1:
		root, err := narrow(m, p.Platforms)
		if err == nil && root.Digest != m.Digest {
			notice.Infof(ctx, "these platforms make a new index with a digest of its own, so what is attached to the old index does not come along")
		}
		return root, err
	case m.IsIndex():
		return p.child(ctx, s, m)
	case len(present) == 0:
		return Root{}, noPlatform(p.Platforms[0], stated)
	}
	return RootOf(m), nil
}

// statedIn returns the children that state a platform. An attachment that has
// the platform of its subject is left out, so that it is not taken for the image.
func statedIn(index *oci.Manifest) []oci.Descriptor {
	return slices.DeleteFunc(slices.Clone(index.Children), func(entry oci.Descriptor) bool {
		return entry.Platform == nil || !attachment.IsPlatform(entry) && entry.Platform.OS != "unknown"
	})
}

func isUnstated(entry oci.Descriptor) bool {
	return entry.Platform == nil && oci.IsManifestType(entry.MediaType) && attachment.IsPlatform(entry)
}

// child falls back on the entries that state no platform. They may be
// images or indexes that have one, or else content that suits any platform.
func (p Pick) child(ctx context.Context, s store.Source, index *oci.Manifest) (Root, error) {
	want := p.Platforms[0]
	view, known, entries := NewView(s), statedIn(index), slices.Clone(index.Children)
	if best := oci.ForPlatform(known, want); len(best) > 0 {
		return p.childRoot(ctx, view, best[0], entries)
	}
	var count atomic.Int64
	g, err := view.Walk(ctx, []Root{RootOf(index)}, Walk{
		Follow: Children,
		Skip:   func(e Edge) bool { return e.Relation == IsChild && !isUnstated(e.Descriptor) },
		Trust: func(context.Context, Edge) (bool, error) {
			if count.Add(1) > maxUnstated {
				return false, fmt.Errorf("%w, and more than the limit of %d entries state none", noPlatform(want, known), maxUnstated)
			}
			return false, nil
		},
	})
	if err != nil {
		return Root{}, err
	}
	var neutral []oci.Descriptor
	for _, n := range g.Nodes[1:] { // nearest first, so that a nested index does not outrank a direct child
		if n.Skipped {
			continue
		}
		entry := entries[slices.IndexFunc(entries, func(e oci.Descriptor) bool { return e.Digest == n.Digest })]
		if err = n.Err; err == nil {
			entry.Platform, err = PlatformOf(ctx, s, n.Manifest)
		}
		switch {
		case err != nil:
			return Root{}, fmt.Errorf("look for %s in %s: %w", oci.FormatPlatform(&want), n.Digest, err)
		case n.Manifest.IsIndex():
			known, entries = append(known, statedIn(n.Manifest)...), append(entries, n.Manifest.Children...)
		case entry.Platform != nil:
			known = append(known, entry)
		case n.Manifest.Subject == nil:
			neutral = append(neutral, entry)
		}
	}
	switch best := oci.ForPlatform(known, want); {
	case len(best) > 0:
		return p.childRoot(ctx, view, best[0], entries)
	case len(neutral) == 0:
		return Root{}, noPlatform(want, known)
	case len(neutral) > 1:
		return Root{}, fmt.Errorf("%w; of the %d entries for any platform, name one by digest", noPlatform(want, known), len(neutral))
	}
	notice.Infof(ctx, "the index lists nothing for %s; taking %s, which names no platform", oci.FormatPlatform(&want), neutral[0].Digest)
	return p.childRoot(ctx, view, neutral[0], entries)
}

// childRoot describes the child as its index does.
func (p Pick) childRoot(ctx context.Context, view *View, entry oci.Descriptor, entries []oci.Descriptor) (Root, error) {
	root := Root{Descriptor: entry, InIndex: attachment.InIndex(entries)[entry.Digest]}
	if p.TrustIndex {
		return root, nil
	}
	m, err := view.Manifest(ctx, string(entry.Digest))
	if err != nil {
		return Root{}, err
	}
	if m.Size != entry.Size {
		return Root{}, store.SizeMismatch(entry, m.Size)
	}
	root.Manifest = new(*m)
	root.Manifest.Descriptor = entry
	return root, nil
}

// PlatformOf reads the platform in the config of an image. It is nil for anything else.
func PlatformOf(ctx context.Context, s store.Source, m *oci.Manifest) (*ocispec.Platform, error) {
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
		if desc.Platform != nil && attachment.IsPlatform(desc) {
			names = append(names, oci.FormatPlatform(desc.Platform))
		}
	}
	if len(names) == 0 {
		return fault.NotFound.Errorf("no manifest for %s: the artifact names no platform", oci.FormatPlatform(&want))
	}
	return fault.NotFound.Errorf("no manifest for %s: there is %s", oci.FormatPlatform(&want), strings.Join(names, ", "))
}

// narrow returns index with only the given platforms, the children that state none,
// and what the index has attached to those. That is a new index, unless all entries stay.
func narrow(index *oci.Manifest, platforms []ocispec.Platform) (Root, error) {
	if !index.IsIndex() {
		return Root{}, fault.Usage.Errorf("several platforms need an index, and %s is a single manifest", index.Digest)
	}
	// One manifest may be listed for several platforms, so its digest does not identify the entry.
	chosen := map[string]bool{"": true}
	for _, platform := range platforms {
		best := oci.ForPlatform(statedIn(index), platform)
		if len(best) == 0 {
			return Root{}, noPlatform(platform, index.Children)
		}
		for _, entry := range best {
			chosen[oci.FormatPlatform(entry.Platform)] = true
		}
	}
	stays := map[digest.Digest]bool{}
	for _, entry := range index.Children {
		stays[entry.Digest] = stays[entry.Digest] || chosen[oci.FormatPlatform(entry.Platform)]
	}
	var doc ocispec.Index
	if err := json.Unmarshal(index.Raw, &doc); err != nil {
		return Root{}, err
	}
	doc.MediaType = index.MediaType
	doc.Manifests = slices.DeleteFunc(doc.Manifests, func(entry oci.Descriptor) bool {
		if link, attached := attachment.ByIndexLink(entry); attached {
			return !stays[link.Subject]
		}
		return !chosen[oci.FormatPlatform(entry.Platform)]
	})
	if len(doc.Manifests) == len(index.Entries) {
		return RootOf(index), nil
	}
	narrowed, err := oci.Encode(doc)
	if err != nil {
		return Root{}, err
	}
	return RootOf(narrowed), nil
}
