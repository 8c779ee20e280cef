package inspect

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// passengers judges what would arrive with a root, and could be run by its digest: the subject
// of a referrer, and any container image among the attachments.
// A manifest that the copy has not read is in the target already, and does not arrive.
type passengers struct {
	*Checkpoint
	view  *graph.View
	graph *graph.Graph
	// cleared holds what has passed, and what that lists.
	cleared map[*graph.Node]bool
}

func (p *passengers) admit(ctx context.Context) error {
	mark(p.cleared, children, p.graph.Roots...)
	if err := p.admitSubjects(ctx); err != nil {
		return err
	}
	for _, n := range p.graph.Nodes {
		if p.cleared[n] || n.Manifest == nil {
			continue
		}
		config, err := runConfigOf(ctx, p.view.Store, n.Manifest)
		if err != nil {
			return fmt.Errorf("find out whether %s is a container image: %w", n.Digest, err)
		}
		if !config.hasFiles() || !config.hasCommand() && p.isSourceImage(n) {
			continue
		}
		if err := p.require(ctx, n, "is a container image among the attachments"); err != nil {
			return err
		}
	}
	return nil
}

// admitSubjects judges the subjects that are there only because a referrer names them.
func (p *passengers) admitSubjects(ctx context.Context) error {
	below := map[*graph.Node]bool{}
	mark(below, childrenAndAttachments, p.graph.Roots...)
	for _, n := range p.graph.Nodes {
		// A subject that is a referrer in turn is judged like any attachment.
		if s := n.Subject; s != nil && !below[s] && s.Manifest != nil && s.Manifest.Subject == nil {
			if err := p.require(ctx, s, "is the subject of "+string(n.Digest)); err != nil {
				return err
			}
			mark(below, childrenAndAttachments, s)
		}
	}
	return nil
}

// require fails unless n passes, or an index that lists it does. why says how it comes to be copied.
func (p *passengers) require(ctx context.Context, n *graph.Node, why string) error {
	refusal := p.try(ctx, n)
	if !IsRefusal(refusal) {
		return refusal
	}
	for _, index := range p.graph.Nodes {
		if !p.cleared[index] && lists(index, n) {
			if err := p.try(ctx, index); !IsRefusal(err) {
				return err
			}
		}
	}
	if vouched, err := p.vouchesFor(ctx, p.view, n.Digest); vouched || err != nil {
		mark(p.cleared, children, n)
		return err
	}
	return fmt.Errorf("%s %s, so it would be copied too, and it does not pass: %w", n.Digest, why, refusal)
}

// try judges n, and clears it if it passes.
func (p *passengers) try(ctx context.Context, n *graph.Node) error {
	err := p.judge(ctx, p.view, graph.RootOf(n.Manifest))
	if err == nil {
		mark(p.cleared, children, n)
	}
	return err
}

// mark adds the nodes to marked, and all that next leads to from them.
func mark(marked map[*graph.Node]bool, next func(*graph.Node) []*graph.Node, nodes ...*graph.Node) {
	for _, n := range nodes {
		if !marked[n] {
			marked[n] = true
			mark(marked, next, next(n)...)
		}
	}
}

func children(n *graph.Node) []*graph.Node { return n.Children }

func childrenAndAttachments(n *graph.Node) []*graph.Node {
	nodes := slices.Clone(n.Children)
	for _, a := range n.Attachments {
		nodes = append(nodes, a.Node)
	}
	return nodes
}

// lists reports whether index leads to n through children alone.
func lists(index, n *graph.Node) bool {
	listed := map[*graph.Node]bool{}
	mark(listed, children, index.Children...)
	return listed[n]
}

// isSourceImage reports whether n is attached as the sources of an image.
func (p *passengers) isSourceImage(n *graph.Node) bool {
	return slices.ContainsFunc(p.graph.Nodes, func(subject *graph.Node) bool {
		return slices.ContainsFunc(subject.Attachments, func(a graph.Attachment) bool {
			return a.Node == n && a.Link.Tie() == attachment.ByTag && a.Link.Type(nil) == attachment.TypeSourceImage
		})
	})
}

// runConfig is the part of a config that tells whether an image can be run.
type runConfig struct {
	Config struct{ Entrypoint, Cmd json.RawMessage }
	RootFS struct {
		DiffIDs []json.RawMessage `json:"diff_ids"`
	}
}

func (c runConfig) hasFiles() bool { return len(c.RootFS.DiffIDs) > 0 }

func (c runConfig) hasCommand() bool {
	return bytes.ContainsRune(c.Config.Entrypoint, '"') || bytes.ContainsRune(c.Config.Cmd, '"')
}

// runConfigOf is zero for anything but a container image. Signatures and attestations
// often have the config of one, but their layers are no file systems.
func runConfigOf(ctx context.Context, s store.BlobReader, m *oci.Manifest) (config runConfig, _ error) {
	if !hasImageConfig(m) || !slices.ContainsFunc(m.Layers, mayBeFileSystem) {
		return config, nil
	}
	data, err := store.BlobIn(s, *m.Config).Bytes(ctx, oci.MaxManifestSize)
	_ = json.Unmarshal(data, &config) // no runtime could read it either
	if !looksRunnable(m) && !config.hasCommand() {
		return runConfig{}, err
	}
	return config, err
}

// hasImageConfig also takes the type that early versions of Docker gave a config, as runtimes do.
func hasImageConfig(m *oci.Manifest) bool {
	return m.IsImage() || m.Config != nil && m.Config.MediaType == oci.MediaTypeBytes
}

func isFileSystem(layer oci.Descriptor) bool {
	return strings.HasPrefix(layer.MediaType, "application/vnd.oci.image.layer.") || strings.HasPrefix(layer.MediaType, "application/vnd.docker.image.rootfs.")
}

// mayBeFileSystem adds the types that say little, and that a lenient runtime may unpack.
func mayBeFileSystem(layer oci.Descriptor) bool {
	return isFileSystem(layer) || layer.MediaType == "" || layer.MediaType == oci.MediaTypeBytes || strings.Contains(layer.MediaType, "tar")
}

// looksRunnable tells a container image by its manifest alone. It is false for nil.
func looksRunnable(m *oci.Manifest) bool {
	return m != nil && hasImageConfig(m) && slices.ContainsFunc(m.Layers, isFileSystem)
}
