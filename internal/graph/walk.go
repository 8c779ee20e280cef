// Package graph walks manifests through their children and referrers, and
// discovers, copies and checks what it finds.
package graph

import (
	"context"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// Limits of one walk.
const (
	maxDepth = 100
	maxNodes = 200_000
	maxBytes = 512 << 20
)

var errTooLarge = fmt.Errorf("the graph exceeds the limit of %d manifests or %d MiB of them", maxNodes, maxBytes>>20)

// Node is a manifest with the links that a walk followed from it.
type Node struct {
	*oci.Manifest
	// ChildNodes matches Children, with nil for one that is missing.
	ChildNodes  []*Node
	SubjectNode *Node
	// Attachments are confirmed by their own manifests, oldest first.
	Attachments []Attachment
	// Stale holds the listed referrers that are gone or have another subject.
	Stale []oci.Descriptor

	depth int // attachment links between a root and here
	// asSubject marks a node reached only as a subject, whose attachments are not ours to follow.
	asSubject bool
	queued    bool
}

// Attachment is a referrer, or a manifest under a cosign tag.
type Attachment struct {
	*Node
	CosignTag string
}

// Type is the artifact type. A cosign tag has the one that cosign gives such referrers.
func (a Attachment) Type() string {
	if a.CosignTag != "" {
		return oci.CosignType(a.CosignTag)
	}
	return a.Manifest.Type()
}

// Listed is how a list of referrers would describe the attachment.
func (a Attachment) Listed() oci.Descriptor {
	entry := a.Entry()
	entry.ArtifactType = a.Type()
	return entry
}

// follow says which links a walk takes.
type follow struct {
	children    bool
	subjects    bool
	attachments bool
	// maxDepth, if set, ends attachments that far from a root.
	maxDepth int
	// artifactType lets the store narrow the lists at every depth.
	artifactType string
	// choose narrows the attachments of a node at some depth.
	choose func(depth int, found []Attachment) []Attachment
	// tolerant goes on past missing children and cycles.
	tolerant bool
	// damaged, if set, takes the manifests that fail their check, which then count as missing.
	damaged func(digest.Digest, error)
}

// walker goes level by level, each level all at once, and reads a manifest only once.
type walker struct {
	store  store.Source
	follow follow
	nodes  map[digest.Digest]*Node // nil for one that is missing
	order  []*Node                 // those that were followed
	bytes  int64
	// tags is every tag of the store, if allTags.
	tags      map[string]bool
	allTags   bool
	tagsAsked bool
}

func newWalker(s store.Source, f follow) *walker {
	return &walker{store: s, follow: f, nodes: map[digest.Digest]*Node{}}
}

func (w *walker) add(m *oci.Manifest) *Node {
	if w.nodes[m.Digest] == nil {
		w.nodes[m.Digest] = &Node{Manifest: m}
		w.bytes += m.Size
	}
	return w.nodes[m.Digest]
}

// walk follows links from the roots and returns their nodes.
func (w *walker) walk(ctx context.Context, roots ...*oci.Manifest) ([]*Node, error) {
	var nodes, level []*Node
	for _, m := range roots {
		nodes = append(nodes, w.add(m))
		level = w.enqueue(level, w.add(m), 0, false)
	}
	return nodes, w.exhaust(ctx, level)
}

func (w *walker) exhaust(ctx context.Context, level []*Node) (err error) {
	for steps := 0; len(level) > 0 && err == nil; steps++ {
		if steps > maxDepth {
			return fmt.Errorf("the graph is deeper than the limit of %d", maxDepth)
		}
		level, err = w.expand(ctx, level)
	}
	return err
}

func (w *walker) enqueue(level []*Node, n *Node, depth int, asSubject bool) []*Node {
	if n == nil || n.queued && (asSubject || !n.asSubject) {
		return level
	}
	if !n.queued {
		w.order = append(w.order, n)
	}
	n.queued, n.depth, n.asSubject = true, depth, asSubject
	return append(level, n)
}

// listed is what the store says is attached to one node.
type listed struct {
	referrers []oci.Descriptor
	cosign    map[string]*oci.Manifest
}

func (w *walker) expand(ctx context.Context, level []*Node) (next []*Node, err error) {
	lists, err := w.list(ctx, level)
	if err != nil {
		return nil, err
	}
	var wanted []oci.Descriptor
	for i, n := range level {
		wanted = append(wanted, lists[i].referrers...)
		if w.follow.children {
			wanted = append(wanted, n.Children...)
		}
		if w.follow.subjects && n.Subject != nil {
			wanted = append(wanted, *n.Subject)
		}
	}
	if err := w.load(ctx, wanted); err != nil {
		return nil, err
	}
	for i, n := range level {
		if err := w.link(n, lists[i]); err != nil {
			return nil, err
		}
		for _, child := range n.ChildNodes {
			next = w.enqueue(next, child, n.depth, n.asSubject)
		}
		for _, a := range n.Attachments {
			next = w.enqueue(next, a.Node, n.depth+1, false)
		}
		next = w.enqueue(next, n.SubjectNode, n.depth, true)
	}
	return next, nil
}

// load reads the manifests that have not been asked for yet.
func (w *walker) load(ctx context.Context, descs []oci.Descriptor) error {
	const batch = 512 // the limits are checked between batches
	descs = slices.DeleteFunc(oci.Unique(descs), func(desc oci.Descriptor) bool { _, known := w.nodes[desc.Digest]; return known })
	if len(w.nodes)+len(descs) > maxNodes {
		return errTooLarge
	}
	for descs := range slices.Chunk(descs, batch) {
		manifests, err := parallel.Map(ctx, descs, func(ctx context.Context, desc oci.Descriptor) (*oci.Manifest, error) {
			return w.read(ctx, string(desc.Digest))
		})
		if err != nil {
			return err
		}
		for i, m := range manifests {
			if w.nodes[descs[i].Digest] = nil; m != nil {
				w.add(m)
			}
		}
		if w.bytes > maxBytes {
			return errTooLarge
		}
	}
	return nil
}

// read returns nil for a manifest that is definitely not there.
func (w *walker) read(ctx context.Context, reference string) (*oci.Manifest, error) {
	m, err := w.store.Manifest(ctx, reference)
	if d, byDigest := oci.AsDigest(reference); byDigest && w.follow.damaged != nil && store.IsUnreadable(err) {
		w.follow.damaged(d, err)
		return nil, nil
	}
	return m, fault.NotFound.Ignore(err)
}

func (w *walker) followsAttachments(n *Node) bool {
	return w.follow.attachments && !n.asSubject && (w.follow.maxDepth == 0 || n.depth < w.follow.maxDepth)
}

func (w *walker) link(n *Node, list listed) error {
	if w.follow.children {
		n.ChildNodes = nil
		for _, desc := range n.Children {
			child := w.nodes[desc.Digest]
			switch {
			case w.follow.tolerant:
			case child == nil:
				return fault.NotFound.Errorf("the index %s lists %s, which is not there", n.Digest, desc.Digest)
			case child.Size != desc.Size:
				return store.SizeMismatch(desc, child.Size)
			}
			n.ChildNodes = append(n.ChildNodes, child)
		}
	}
	if w.follow.subjects && n.Subject != nil {
		n.SubjectNode = w.nodes[n.Subject.Digest]
	}
	var found []Attachment
	for _, entry := range oci.Unique(list.referrers) {
		referrer := w.nodes[entry.Digest]
		switch {
		case referrer != nil && referrer.RefersTo(n.Digest):
			found = append(found, Attachment{Node: referrer})
			continue
		case w.follow.tolerant:
		case w.descends(n, entry.Digest):
			return fault.Check.Errorf("referrers cycle: %s is listed as a referrer of %s, which leads back to it", entry.Digest, n.Digest)
		case referrer != nil:
			logrus.Warnf("ignoring %s: it is listed as a referrer of %s and is not one", entry.Digest, n.Digest)
		}
		n.Stale = append(n.Stale, entry)
	}
	for tag, m := range list.cosign {
		if oci.IsCosignContent(n.Digest, m.Descriptor) {
			found = append(found, Attachment{w.add(m), tag})
		}
	}
	sortAttachments(found)
	if w.follow.choose != nil {
		found = w.follow.choose(n.depth, found)
	}
	n.Attachments = found
	return nil
}

// descends reports whether n is the manifest d or, through subjects, attached to it.
func (w *walker) descends(n *Node, d digest.Digest) bool {
	for n != nil && n.Digest != d && n.Subject != nil {
		n = w.nodes[n.Subject.Digest]
	}
	return n != nil && n.Digest == d
}
