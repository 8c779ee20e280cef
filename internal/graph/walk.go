package graph

import (
	"context"
	"fmt"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// The limits of every walk.
const (
	maxDepth = 100
	MaxNodes = 200_000
	maxBytes = 512 << 20
)

// ErrTooLarge reports a graph beyond the limits.
var ErrTooLarge = fmt.Errorf("the graph exceeds the limit of %d manifests or %d MiB of them", MaxNodes, maxBytes>>20)

// Links is a set of the kinds of link that a walk can follow.
type Links int

// The kinds of link.
const (
	// Children are the manifests that an index lists.
	Children Links = 1 << iota
	// Subjects are followed from their referrers, and not on to their other attachments.
	Subjects
	// Siblings adds the other attachments of those subjects.
	Siblings
	// Attachments are what the store ties to a manifest, by any convention but that of an index.
	Attachments
	// InIndex takes the entries of an index that are about a platform for its attachments.
	InIndex
)

// Walk says which links to follow, and which manifests to read.
type Walk struct {
	Follow Links
	// MaxDepth, if set, stops at attachments that are this many levels below a root.
	MaxDepth int
	// Select may be nil, for all attachments.
	Select Select
	// OpenBundles reads the payload of an attachment whose annotations may give the wrong kind.
	OpenBundles bool
	// Skip, if set, names the edges that are not followed at all.
	Skip func(Edge) bool
	// Trust, if set, names the edges whose descriptor is enough, so that the manifest is not read.
	Trust func(context.Context, Edge) (bool, error)
}

// Select narrows the attachments of a node. The depth of a root and its children is 0.
type Select func(ctx context.Context, depth int, found []Attachment) []Attachment

// Relation is what a manifest is to the one from which a walk came to it.
type Relation int

// The relations.
const (
	IsRoot Relation = iota
	IsChild
	IsSubject
	IsAttached
)

// Edge is one step of a walk.
type Edge struct {
	// Descriptor is what the step's starting point says about the manifest.
	oci.Descriptor
	Relation Relation
	From     digest.Digest
	// Depth counts the attachments between a root and the manifest, itself included.
	Depth int
	// Link is set if the relation is IsAttached.
	Link attachment.Link
}

// visit is an edge on its way through the walk.
type visit struct {
	Edge
	node   *Node
	parent *visit
	steps  int
	// inIndex is what the index that led here has attached to the manifest.
	inIndex []attachment.Link
	// bare says that the attachments are not wanted here.
	bare bool

	load     sync.Once
	manifest *oci.Manifest
	holds    bool
	err      error
}

// position is all of a visit that decides where the walk goes from there.
type position struct {
	digest   digest.Digest
	depth    int
	bare     bool
	children bool
	inIndex  digest.Digest
}

// walker runs each step as soon as its inputs are there, so no branch waits for another.
type walker struct {
	Walk
	view *View
	add  func(parallel.Job)

	mu      sync.Mutex
	nodes   map[digest.Digest]*Node
	entered map[position]bool
	// listedUnder holds the subject of each referrer that has been trusted.
	listedUnder map[digest.Digest]digest.Digest
}

// Walk follows links from the roots. A manifest that is missing or damaged does not
// stop it: that is noted in its node, and Graph.Verify reports it.
func (v *View) Walk(ctx context.Context, roots []Root, opts Walk) (*Graph, error) {
	w := &walker{Walk: opts, view: v, nodes: map[digest.Digest]*Node{}, entered: map[position]bool{}, listedUnder: map[digest.Digest]digest.Digest{}}
	visits, nodes := make([]*visit, len(roots)), make([]*Node, len(roots))
	for i, root := range roots {
		at, err := w.step(nil, Edge{Descriptor: root.Descriptor})
		if err != nil {
			return nil, err
		}
		if root.Manifest != nil {
			v.know(root.Manifest)
		}
		at.manifest, at.inIndex = root.Manifest, root.InIndex
		visits[i], nodes[i] = at, at.node
	}
	err := parallel.Crawl(ctx, func(add func(parallel.Job)) {
		w.add = add
		for _, at := range visits {
			w.start(at)
		}
	})
	if err != nil {
		return nil, err
	}
	return newGraph(nodes, w.nodes), nil
}

// step returns the visit for an edge. It enforces the limits.
func (w *walker) step(from *visit, e Edge) (*visit, error) {
	at := &visit{Edge: e, parent: from}
	if from != nil {
		at.From, at.Depth, at.steps, at.bare = from.Digest, from.Depth, from.steps+1, from.bare
	}
	switch e.Relation {
	case IsAttached:
		at.Depth++
	case IsSubject:
		at.bare = w.Follow&Siblings == 0
	default:
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.nodes[e.Digest] == nil {
		if at.steps > maxDepth {
			return nil, fmt.Errorf("the graph is deeper than the limit of %d", maxDepth)
		}
		if len(w.nodes) >= MaxNodes {
			return nil, ErrTooLarge
		}
		w.nodes[e.Digest] = &Node{Descriptor: oci.Plain(e.Descriptor), Skipped: true}
	}
	at.node = w.nodes[e.Digest]
	return at, nil
}

func (w *walker) skips(at *visit) bool { return w.Skip != nil && w.Skip(at.Edge) }

// start reads the manifest and lists its attachments at the same time, so that a level costs one round trip.
func (w *walker) start(at *visit) {
	if w.skips(at) {
		return
	}
	w.add(func(ctx context.Context) error { return w.followManifest(ctx, at) })
	if w.wantsAttachments(at) {
		w.add(func(ctx context.Context) error { return w.followAttachments(ctx, at) })
	}
}

func (w *walker) wantsAttachments(at *visit) bool {
	return w.Follow&(Attachments|InIndex) != 0 && !at.bare && (w.MaxDepth == 0 || at.Depth < w.MaxDepth) && at.Digest.Validate() == nil
}

// enter reports whether no earlier visit has gone on from this position.
func (w *walker) enter(at *visit, children bool) bool {
	p := position{digest: at.Digest, depth: min(at.Depth, max(1, w.MaxDepth)), bare: at.bare, children: children}
	if !children && len(at.inIndex) > 0 {
		p.inIndex = at.inIndex[0].Digest
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	first := !w.entered[p]
	w.entered[p] = true
	return first
}

// followManifest follows the links that the manifest itself holds.
func (w *walker) followManifest(ctx context.Context, at *visit) error {
	if err := w.confirm(ctx, at); err != nil || !at.holds || at.manifest == nil || !w.enter(at, true) {
		return err
	}
	m := at.manifest
	var next []*visit
	var children []*Node
	if w.Follow&Children != 0 {
		inIndex := attachment.InIndex(m.Children)
		for _, entry := range m.Children {
			child, err := w.step(at, Edge{Descriptor: entry, Relation: IsChild})
			if err != nil {
				return err
			}
			child.inIndex = inIndex[entry.Digest]
			next, children = append(next, child), append(children, child.node)
		}
	}
	var subject *Node
	if w.Follow&Subjects != 0 && m.Subject != nil {
		up, err := w.step(at, Edge{Descriptor: *m.Subject, Relation: IsSubject})
		if err != nil {
			return err
		}
		subject = up.node
		if at.From != up.Digest {
			next = append(next, up)
		}
	}
	w.mu.Lock()
	at.node.Children, at.node.Subject = children, subject
	w.mu.Unlock()
	for _, v := range next {
		w.start(v)
	}
	return nil
}

// followAttachments follows the links that the store, or an index, has from the manifest.
func (w *walker) followAttachments(ctx context.Context, at *visit) error {
	var found attached
	if w.Follow&Attachments != 0 {
		var err error
		if found, err = w.view.attachedTo(ctx, at.Digest); err != nil {
			return err
		}
	}
	var links []attachment.Link
	if w.Follow&InIndex != 0 {
		links = append(links, at.inIndex...)
	}
	var next []*visit
	for _, link := range append(links, found.links...) {
		v, err := w.step(at, Edge{Descriptor: link.Descriptor, Relation: IsAttached, Link: link})
		if err != nil {
			return err
		}
		next = append(next, v)
		w.prefetch(v)
	}
	// A root or a subject can have attachments even if it is gone.
	if err := w.confirm(ctx, at); err != nil || !at.holds && at.Relation != IsRoot && at.Relation != IsSubject || !w.enter(at, false) {
		return err
	}
	next, notSelected, err := w.choose(ctx, at.Depth, next)
	if err != nil {
		return err
	}
	w.mu.Lock()
	at.node.OtherTags, at.node.NotSelected = found.otherTags, append(at.node.NotSelected, notSelected...)
	for _, v := range next {
		at.node.Attachments = append(at.node.Attachments, Attachment{v.node, v.Link})
	}
	w.mu.Unlock()
	for _, v := range next {
		w.start(v)
	}
	return nil
}

// prefetch asks about an attachment before its subject is confirmed. It goes
// no further than that, so a false list of referrers leads nowhere.
func (w *walker) prefetch(at *visit) {
	if w.Select != nil || w.skips(at) {
		return
	}
	w.add(func(ctx context.Context) error { return w.confirm(ctx, at) })
	if w.Follow&Attachments != 0 && w.wantsAttachments(at) {
		w.add(func(ctx context.Context) error {
			_, err := w.view.attachedTo(ctx, at.Digest)
			return err
		})
	}
}

// choose applies Select. It keeps the links that do not hold, so that they end up as stale.
func (w *walker) choose(ctx context.Context, depth int, visits []*visit) (kept []*visit, notSelected []Attachment, _ error) {
	if w.Select == nil {
		return visits, nil, nil
	}
	if err := parallel.Each(ctx, visits, w.confirm); err != nil {
		return nil, nil, err
	}
	var candidates []Attachment
	w.mu.Lock()
	for _, v := range visits {
		if v.holds {
			candidates = append(candidates, Attachment{new(*v.node), v.Link}) // a copy, since other steps go on changing the node
		}
	}
	w.mu.Unlock()
	type key struct {
		digest digest.Digest
		tag    string
	}
	selected := map[key]bool{}
	for _, a := range w.Select(ctx, depth, tidy(candidates)) {
		selected[key{a.Digest, a.Link.Tag}] = true
	}
	for _, v := range visits {
		if !v.holds || selected[key{v.Digest, v.Link.Tag}] {
			kept = append(kept, v)
		} else {
			notSelected = append(notSelected, Attachment{v.node, v.Link})
		}
	}
	return kept, notSelected, nil
}
