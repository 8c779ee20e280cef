// Package graph walks manifests through their children and attachments, and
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

// follow says which links a walk takes.
type follow struct {
	children    bool
	subjects    bool
	attachments bool
	// attestations counts build attestations among the attachments of their platform.
	attestations bool
	// maxDepth, if set, ends attachments that far from a root.
	maxDepth int
	// artifactType lets the store narrow the lists at every depth.
	artifactType string
	// choose narrows the attachments of a node at some depth.
	choose func(depth int, found []Attachment) []Attachment
	// unread, if set, says where a link's word will do, and the manifest need not be read.
	unread func(context.Context, link) (bool, error)
	// finished, if set, names the children that are not to be entered.
	finished func(digest.Digest) bool
	// tolerant goes on past missing children and cycles.
	tolerant bool
	// damaged, if set, takes the manifests that cannot be read, which then count as missing.
	damaged func(digest.Digest, error)
}

func (f follow) attachmentsAt(depth int) bool {
	return f.attachments && (f.maxDepth == 0 || depth < f.maxDepth)
}

func (f follow) isFinished(to link) bool {
	return to.kind == toChild && f.finished != nil && f.finished(to.Digest)
}

// walker goes level by level, each level all at once.
type walker struct {
	*lookup
	scout *scout
	nodes map[digest.Digest]*Node // nil for one that is missing
	order []*Node                 // those that were followed
}

func newWalker(s store.Source, f follow) *walker {
	l := &lookup{store: s, follow: f}
	return &walker{lookup: l, scout: &scout{lookup: l, seen: map[digest.Digest]bool{}}, nodes: map[digest.Digest]*Node{}}
}

// add returns the node of m, which keeps the most that any link has told of it.
func (w *walker) add(m *oci.Manifest) *Node {
	n := w.nodes[m.Digest]
	switch {
	case n == nil:
		n = &Node{Manifest: m, attestations: m.Attestations}
		w.nodes[m.Digest] = n
	case n.Raw == nil && (m.Raw != nil || n.Subject == nil && m.Subject != nil):
		n.Manifest = m
	}
	return n
}

// walk follows links from the roots and returns their nodes.
func (w *walker) walk(ctx context.Context, roots ...*oci.Manifest) ([]*Node, error) {
	var nodes, level []*Node
	for _, m := range roots {
		w.know(m)
		nodes = append(nodes, w.add(m))
		level = w.enqueue(level, w.add(m), 0, false)
	}
	return nodes, w.exhaust(ctx, level)
}

func (w *walker) exhaust(ctx context.Context, level []*Node) (err error) {
	// A choice has to be made before it is known what to ask next.
	if w.follow.choose == nil {
		err = w.scout.run(ctx, level)
	}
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

// step is a link, and the manifest that it led to or nil.
type step struct {
	link
	manifest *oci.Manifest
}

func (w *walker) expand(ctx context.Context, level []*Node) (next []*Node, err error) {
	links, err := parallel.Map(ctx, level, w.linksFrom)
	if err != nil {
		return nil, err
	}
	steps, err := w.take(ctx, slices.Concat(links...))
	if err != nil {
		return nil, err
	}
	for i, n := range level {
		if err := w.connect(n, steps[:len(links[i])]); err != nil {
			return nil, err
		}
		steps = steps[len(links[i]):]
		for _, child := range n.ChildNodes {
			if child != nil && (w.follow.finished == nil || !w.follow.finished(child.Digest)) {
				next = w.enqueue(next, child, n.depth, n.asSubject)
			}
		}
		for _, a := range n.Attachments {
			next = w.enqueue(next, a.Node, n.depth+1, false)
		}
		next = w.enqueue(next, n.SubjectNode, n.depth, true)
	}
	return next, nil
}

func (w *walker) linksFrom(ctx context.Context, n *Node) (links []link, err error) {
	if w.follow.children {
		links = linksTo(n.Children, toChild, n.Digest, n.depth)
	}
	if w.follow.subjects && n.Subject != nil {
		links = append(links, link{Descriptor: *n.Subject, kind: toSubject})
	}
	if n.asSubject || !w.follow.attachmentsAt(n.depth) {
		return links, nil
	}
	if w.follow.attestations {
		links = append(links, linksTo(oci.Unique(n.attestations), toAttestation, n.Digest, n.depth)...)
	}
	var referrers, cosign []link
	err = parallel.All(ctx,
		func(ctx context.Context) (err error) {
			referrers, err = w.referrersOf(ctx, n.Digest, n.depth)
			return err
		},
		func(ctx context.Context) (err error) { cosign, err = w.cosignOf(ctx, n.Digest, n.depth); return err })
	return slices.Concat(links, referrers, cosign), err
}

// take follows the links, and adds the manifests that they lead to.
func (w *walker) take(ctx context.Context, links []link) ([]step, error) {
	fresh := map[digest.Digest]bool{}
	for _, to := range links {
		if _, known := w.nodes[to.Digest]; !known {
			fresh[to.Digest] = true
		}
	}
	if len(w.nodes)+len(fresh) > maxNodes {
		return nil, errTooLarge
	}
	steps, err := parallel.Map(ctx, links, func(ctx context.Context, to link) (_ step, err error) {
		var m *oci.Manifest
		switch known := w.nodes[to.Digest]; {
		case w.follow.isFinished(to):
			m = &oci.Manifest{Descriptor: oci.Plain(to.Descriptor)}
		case known != nil && (known.Raw != nil || to.kind == toSubject):
			m = known.Manifest
		case known != nil && to.kind == toReferrer && !known.RefersTo(to.from) && (known.Subject != nil || w.descends(w.nodes[to.from], to.Digest)):
			m, err = w.read(ctx, to.Digest) // the lists contradict each other
		default:
			m, err = w.resolve(ctx, to)
		}
		return step{to, m}, err
	})
	if err != nil {
		return nil, err
	}
	for _, s := range steps {
		if s.manifest != nil {
			w.add(s.manifest)
		} else if _, known := w.nodes[s.Digest]; !known {
			w.nodes[s.Digest] = nil
		}
	}
	return steps, nil
}

// load reads manifests without following their links.
func (w *walker) load(ctx context.Context, descs []oci.Descriptor) error {
	_, err := w.take(ctx, linksTo(oci.Unique(descs), toSubject, "", 0))
	return err
}

func (w *walker) connect(n *Node, steps []step) error {
	var found []Attachment
	n.ChildNodes, n.Stale = nil, nil
	inIndex := map[digest.Digest]bool{}
	for _, s := range steps {
		var to *Node
		if s.manifest != nil {
			to = w.nodes[s.Digest]
		}
		switch {
		case s.kind == toChild:
			if err := w.checkChild(n, s); err != nil {
				return err
			}
			n.ChildNodes = append(n.ChildNodes, to)
			if platform := w.nodes[oci.Attested(s.Descriptor)]; platform != nil && platform != to {
				platform.attestations = append(slices.Clip(platform.attestations), s.Descriptor)
			}
		case s.kind == toSubject:
			n.SubjectNode = to
		case s.kind == toReferrer && (to == nil || !s.manifest.RefersTo(n.Digest)):
			if err := w.checkFalseEntry(n, s); err != nil {
				return err
			}
			n.Stale = append(n.Stale, s.Descriptor)
		case to != nil && (s.kind != toReferrer || !inIndex[s.Digest]):
			inIndex[s.Digest] = s.kind == toAttestation
			found = append(found, Attachment{Node: to, CosignTag: s.cosignTag, InIndex: s.kind == toAttestation})
		}
	}
	sortAttachments(found)
	if w.follow.choose != nil {
		found = w.follow.choose(n.depth, found)
	}
	n.Attachments = found
	return nil
}

func (w *walker) checkChild(index *Node, s step) error {
	switch {
	case w.follow.tolerant:
	case s.manifest == nil:
		return fault.NotFound.Errorf("the index %s lists %s, which is not there", index.Digest, s.Digest)
	case s.manifest.Size != s.Size:
		return store.SizeMismatch(s.Descriptor, s.manifest.Size)
	}
	return nil
}

func (w *walker) checkFalseEntry(n *Node, s step) error {
	switch {
	case w.follow.tolerant:
	case w.descends(n, s.Digest):
		return fault.Check.Errorf("referrers cycle: %s is listed as a referrer of %s, which leads back to it", s.Digest, n.Digest)
	case s.manifest != nil:
		logrus.Warnf("ignoring %s: it is listed as a referrer of %s and is not one", s.Digest, n.Digest)
	}
	return nil
}

// descends reports whether n is the manifest d or, through subjects, attached to it.
func (w *walker) descends(n *Node, d digest.Digest) bool {
	for steps := 0; n != nil && n.Digest != d && n.Subject != nil && steps <= maxDepth; steps++ {
		n = w.nodes[n.Subject.Digest]
	}
	return n != nil && n.Digest == d
}
