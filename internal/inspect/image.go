package inspect

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/statement"
	"github.com/affix-oci/affix/internal/store"
)

// image is what a reference names, with its platforms and what is attached to them.
type image struct {
	view *graph.View
	root *graph.Node
	// platforms holds the manifests below an index, at any depth, or else the root itself.
	platforms []*platform
	// indexes holds the root, if it is one, and the indexes below it.
	indexes []*platform
}

type platform struct {
	*graph.Node
	// stated is nil unless its index, or its config once that is read, gives one.
	stated *ocispec.Platform
	config *imageConfig
	// above holds the indexes that lead to it, the nearest first.
	above []*graph.Node
}

// name is empty for content that has no platform.
func (p *platform) name() string { return oci.FormatPlatform(p.stated) }

// imageConfig is nil for an artifact, and if it is missing or damaged.
type imageConfig struct {
	ocispec.Platform
	Config ocispec.ImageConfig
	// settings is Config with the fields that only Docker has.
	settings map[string]json.RawMessage
}

// loadImage follows the links of an image. walk may say what need not be read.
func loadImage(ctx context.Context, view *graph.View, root graph.Root, walk graph.Walk) (*image, error) {
	skips := walk.Skip
	walk.Follow, walk.MaxDepth = graph.Children|graph.Attachments|graph.InIndex, max(1, walk.MaxDepth)
	walk.Skip = func(e graph.Edge) bool {
		_, isAttached := attachment.ByIndexLink(e.Descriptor) // it is read as an attachment of its platform
		return e.Relation == graph.IsChild && (isAttached || e.Depth > 0) || skips != nil && skips(e)
	}
	g, err := view.Walk(ctx, []graph.Root{root}, walk)
	if err != nil {
		return nil, err
	}
	img := &image{view: view, root: g.Roots[0]}
	if img.root.Err != nil {
		return nil, img.root.Err
	}
	img.addPlatforms(img.root, root.Descriptor, nil, map[*graph.Node]bool{})
	return img, g.Unreadable()
}

func (img *image) addPlatforms(n *graph.Node, entry oci.Descriptor, above []*graph.Node, entered map[*graph.Node]bool) {
	if n.Manifest == nil || !n.Manifest.IsIndex() {
		isKnown := func(p *platform) bool { return p.Node == n && p.name() == oci.FormatPlatform(entry.Platform) }
		if !entered[n] || !slices.ContainsFunc(img.platforms, isKnown) {
			entered[n], img.platforms = true, append(img.platforms, &platform{Node: n, stated: entry.Platform, above: above})
		}
		return
	}
	if entered[n] {
		return
	}
	entered[n], img.indexes = true, append(img.indexes, &platform{Node: n})
	for i, child := range n.Children {
		if entry := n.Manifest.Children[i]; isPlatform(entry, child) {
			img.addPlatforms(child, entry, append([]*graph.Node{n}, above...), entered)
		}
	}
}

func (img *image) isIndex() bool { return oci.IsIndexType(img.root.MediaType) }

// readConfig goes on without a config that is missing or damaged, as in a delta.
func (img *image) readConfig(ctx context.Context, p *platform) error {
	if p.Manifest == nil || !p.Manifest.IsImage() {
		return nil
	}
	data, err := img.view.Config(ctx, *p.Manifest.Config)
	if store.IsBroken(err) {
		notice.Warnf(ctx, "the config of %s is left out: %v", p.Digest, err)
		return nil
	}
	if err != nil {
		return fmt.Errorf("read the config of %s: %w", p.Digest, err)
	}
	var raw struct{ Config map[string]json.RawMessage }
	p.config = &imageConfig{}
	// An artifact may have any bytes under this type.
	_, _ = json.Unmarshal(data, p.config), json.Unmarshal(data, &raw)
	if p.config.settings = raw.Config; p.stated == nil && p.config.OS != "" && p.config.Architecture != "" {
		p.stated = &p.config.Platform
	}
	return nil
}

// subjects returns all that can have attachments, the root first.
func (img *image) subjects() []*platform { return slices.Concat(img.indexes, img.platforms) }

// isAboutOther reports whether a statement does not belong on a manifest of the image. One on an index may name a platform, and the other way round.
func (img *image) isAboutOther(s statement.Statement, subject digest.Digest) bool {
	isOnIndex := slices.ContainsFunc(img.indexes, func(index *platform) bool { return index.Digest == subject })
	namesPlatform := slices.ContainsFunc(img.platforms, func(p *platform) bool { return s.Names(p.Digest) })
	return len(s.Subjects) > 0 && !s.Names(subject, img.root.Digest) && (!isOnIndex || !namesPlatform)
}
