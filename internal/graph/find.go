package graph

import (
	"context"
	"encoding/json"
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

// maxUnstated bounds the manifests that are read only to learn their platform.
const maxUnstated = 64

// Find returns the manifest that reference names or, if platform is set, its
// child for that platform, described as the index describes it.
func Find(ctx context.Context, s store.Source, reference string, platform *ocispec.Platform) (*oci.Manifest, error) {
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
	child, err := findChild(ctx, s, m, *platform)
	if err == nil && child.Platform == nil {
		logrus.Infof("the index lists nothing for %s; taking %s, which names no platform", oci.FormatPlatform(platform), child.Digest)
	}
	return child, err
}

// findChild falls back on the entries that state no platform. They may be
// images or indexes that have one, or else content that suits any.
func findChild(ctx context.Context, s store.Source, index *oci.Manifest, want ocispec.Platform) (child *oci.Manifest, _ error) {
	var known, neutral, all []oci.Descriptor
	defer func() {
		if child != nil {
			child.Attestations = oci.AttestationsOf(all, child.Digest)
		}
	}()
	seen := map[digest.Digest]bool{}
	for level := index.Children; len(level) > 0; {
		var unstated []oci.Descriptor
		all = append(all, level...)
		for _, entry := range level {
			if entry.Platform != nil {
				known = append(known, entry)
			} else if oci.IsManifestType(entry.MediaType) && oci.Attested(entry) == "" && !seen[entry.Digest] {
				seen[entry.Digest], unstated = true, append(unstated, entry)
			}
		}
		if best := oci.ForPlatform(known, want); len(best) > 0 {
			return fetchChild(ctx, s, best[0])
		}
		if len(seen) > maxUnstated {
			return nil, fmt.Errorf("%w, and more than the limit of %d entries state none", noPlatform(want, known), maxUnstated)
		}
		level = nil
		for _, entry := range unstated {
			child, err := fetchChild(ctx, s, entry)
			if err == nil {
				entry.Platform, err = PlatformOf(ctx, s, child)
			}
			switch {
			case err != nil:
				return nil, fmt.Errorf("look for %s in %s: %w", oci.FormatPlatform(&want), entry.Digest, err)
			case child.IsIndex():
				level = append(level, child.Children...)
			case entry.Platform != nil:
				level = append(level, entry)
			case child.Subject == nil:
				neutral = append(neutral, entry)
			}
		}
	}
	switch len(neutral) {
	case 0:
		return nil, noPlatform(want, known)
	case 1:
		return fetchChild(ctx, s, neutral[0])
	}
	return nil, fmt.Errorf("%w; of the %d entries for any platform, name one by digest", noPlatform(want, known), len(neutral))
}

func fetchChild(ctx context.Context, s store.Source, entry oci.Descriptor) (*oci.Manifest, error) {
	m, err := s.Manifest(ctx, string(entry.Digest))
	if err != nil {
		return nil, err
	}
	if m.Size != entry.Size {
		return nil, store.SizeMismatch(entry, m.Size)
	}
	child := *m
	child.Descriptor = entry
	return &child, nil
}

// Resolve is Find for when the descriptor is enough.
func Resolve(ctx context.Context, s store.Source, reference string, platform *ocispec.Platform) (oci.Descriptor, error) {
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
	var chosen []oci.Descriptor
	for _, platform := range platforms {
		best := oci.ForPlatform(index.Children, platform)
		if len(best) == 0 {
			return nil, noPlatform(platform, index.Children)
		}
		chosen = append(chosen, best...)
	}
	// One manifest may be listed for several platforms, so its digest does not tell the entry.
	stays := func(child oci.Descriptor) bool {
		return child.Platform == nil || slices.ContainsFunc(chosen, func(c oci.Descriptor) bool {
			return oci.FormatPlatform(c.Platform) == oci.FormatPlatform(child.Platform)
		})
	}
	var doc ocispec.Index
	if err := json.Unmarshal(index.Raw, &doc); err != nil {
		return nil, err
	}
	doc.MediaType = index.MediaType
	doc.Manifests = slices.DeleteFunc(doc.Manifests, func(child oci.Descriptor) bool {
		if about := oci.Attested(child); about != "" {
			return !slices.ContainsFunc(index.Children, func(c oci.Descriptor) bool { return c.Digest == about && stays(c) })
		}
		return !stays(child)
	})
	if len(doc.Manifests) == len(index.Entries) {
		return index, nil
	}
	return oci.Encode(doc)
}

// Platforms returns the manifests below an index, at any depth, as their indexes describe them.
func Platforms(ctx context.Context, s store.Source, index *oci.Manifest) ([]oci.Descriptor, error) {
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
