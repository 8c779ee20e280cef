package transfer

import (
	"context"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// planner makes one plan: it walks the source, places what it found on the sides
// of the target, and compares that with what is there.
type planner struct {
	*Copier
	view    *graph.View
	targets [2]*target
	// tagsOf holds the tags that each root is to have.
	tagsOf map[digest.Digest][]string

	seen    history
	leftOut []Omission
}

// start is a root, as the manifests that it stands for and the tags that are to be set.
type start struct {
	roots      []graph.Root
	side       Side
	tags, kept []string
	// nodes are those of the roots, after the walk.
	nodes []*graph.Node
}

func newPlanner(c *Copier, view *graph.View) *planner {
	p := &planner{Copier: c, view: view, tagsOf: map[digest.Digest][]string{}}
	p.targets[Images] = &target{store: c.to[Images], dryRun: c.opts.DryRun, allTags: c.opts.TargetTags}
	p.targets[ReferrersRepo] = &target{store: c.to[ReferrersRepo], dryRun: c.opts.DryRun}
	p.seen = history{children: map[digest.Digest]int{}, reached: map[digest.Digest]bool{}, tags: map[string]bool{}}
	return p
}

func (p *planner) plan(ctx context.Context, roots []Root) (*Plan, error) {
	var starts []*start
	var g *graph.Graph
	err := parallel.All(ctx, func(ctx context.Context) error {
		return parallel.Each(ctx, roots, p.askAhead)
	}, func(ctx context.Context) (err error) {
		if starts, err = parallel.Map(ctx, roots, p.startOf); err == nil {
			g, err = p.walk(ctx, starts)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	shares := make([]*share, len(starts))
	for i, s := range starts {
		shares[i] = p.shareOf(s)
	}
	if err := p.findOmissions(ctx, g, starts); err != nil {
		return nil, err
	}
	return p.compare(ctx, shares)
}

// askAhead asks the target about a root while the source is still being read.
func (p *planner) askAhead(ctx context.Context, root Root) error {
	t := p.targets[p.sideOf(root)]
	jobs := []parallel.Job{func(ctx context.Context) error { _, err := t.has(ctx, root.Digest); return err }}
	for _, tag := range root.Tags {
		if !attachment.IsDigestTag(tag) {
			jobs = append(jobs, func(ctx context.Context) error { _, err := t.tagged(ctx, tag); return err })
		}
	}
	return parallel.All(ctx, jobs...)
}

func (p *planner) sideOf(root Root) Side {
	if len(root.Tags) == 1 {
		if role, _ := attachment.RoleOf(root.Tags[0], root.Descriptor); role == attachment.RoleAttachment {
			return p.attachmentSide()
		}
	}
	if root.IsAttachment {
		return p.attachmentSide()
	}
	return Images
}

func (p *planner) startOf(ctx context.Context, root Root) (*start, error) {
	s := &start{side: p.sideOf(root)}
	if len(root.Tags) == 1 {
		if listed, ok, err := p.listedBy(ctx, root.Tags[0], root.Root); ok || err != nil {
			s.roots = listed
			return s, err
		}
	}
	for _, tag := range root.Tags {
		_, isAttachment := attachment.ByTagLink(tag, root.Descriptor)
		var current digest.Digest
		if p.opts.NoClobber && !isAttachment {
			var err error
			if current, err = p.targets[s.side].tagged(ctx, tag); err != nil {
				return nil, err
			}
		}
		if current != "" && current != root.Digest {
			s.kept = append(s.kept, tag)
		} else {
			s.tags = append(s.tags, tag)
		}
	}
	if len(s.tags) > 0 || len(s.kept) == 0 {
		s.roots = []graph.Root{root.Root}
	}
	return s, nil
}

// listedBy returns the referrers that a tag lists, if that is what the tag is for. Such a
// tag is not copied: the target has its own way to list referrers, and would lose entries.
func (p *planner) listedBy(ctx context.Context, tag string, root graph.Root) (listed []graph.Root, ok bool, err error) {
	role, _ := attachment.RoleOf(tag, root.Descriptor)
	if role != attachment.RoleListing && role != attachment.RoleOwn {
		return nil, false, nil
	}
	m := root.Manifest
	if m == nil {
		if m, err = p.view.Manifest(ctx, string(root.Digest)); err != nil {
			return nil, true, err
		}
	}
	if role == attachment.RoleOwn {
		if m.Subject == nil {
			return nil, true, nil // only the source has a use for it
		}
		return []graph.Root{graph.RootOf(m)}, true, nil
	}
	listing, err := store.AsListing(ctx, p.view, tag, m)
	if listing == nil {
		return nil, false, err
	}
	for _, entry := range m.Children {
		listed = append(listed, graph.Root{Descriptor: oci.Descriptor{Digest: entry.Digest}})
	}
	return listed, true, nil
}

func (p *planner) walk(ctx context.Context, starts []*start) (*graph.Graph, error) {
	var roots []graph.Root
	for _, s := range starts {
		roots = append(roots, s.roots...)
		for _, root := range s.roots {
			p.tagsOf[root.Digest] = append(p.tagsOf[root.Digest], s.tags...)
		}
	}
	walk := graph.Walk{Follow: graph.Children | graph.Subjects, Select: p.opts.Selector.Direct(), Skip: p.skips}
	if p.opts.Recursive {
		walk.Follow |= graph.Attachments
	}
	if p.opts.Scrutiny < CheckBlobs {
		walk.Trust = p.isInPlace
	}
	g, err := p.view.Walk(ctx, roots, walk)
	if err != nil {
		return nil, err
	}
	for i, n := range g.Roots {
		if n.IsGone() && roots[i].MediaType != "" {
			return nil, fault.NotFound.Errorf("the manifest %s is not there", n.Digest)
		}
	}
	nodes := g.Roots
	for _, s := range starts {
		s.nodes, nodes = nodes[:len(s.roots)], nodes[len(s.roots):]
	}
	return g, g.Verify(ctx)
}

// skips is true of a child that an earlier batch has copied, and of an attachment that cannot be carried.
func (p *planner) skips(e graph.Edge) bool {
	if e.Relation == graph.IsAttached {
		return e.Link.Tie() == attachment.ByLayout
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	_, copied := p.done.children[e.Digest]
	return copied && e.Relation == graph.IsChild && e.Depth == 0
}

// isInPlace reports whether the target has all that an edge leads to, so that the manifest need not be read.
func (p *planner) isInPlace(ctx context.Context, e graph.Edge) (bool, error) {
	needsContent := e.Relation == graph.IsAttached && e.Depth == 1 && !p.opts.Selector.IsZero()
	leadsOn := oci.IsIndexType(e.MediaType) && (p.opts.Recursive || p.opts.Scrutiny != TrustTags)
	if needsContent || leadsOn || e.Relation == graph.IsSubject || !oci.IsManifestType(e.MediaType) || oci.Verifiable(e.Digest) != nil {
		return false, nil
	}
	if e.Relation == graph.IsRoot {
		tags := p.tagsOf[e.Digest]
		return p.targets[p.sideOf(Root{Root: graph.Root{Descriptor: e.Descriptor}, Tags: tags})].hasTagged(ctx, e.Digest, tags)
	}
	t := p.targets[Images]
	if e.Depth > 0 {
		t = p.targets[p.attachmentSide()]
	}
	if has, err := t.has(ctx, e.Digest); !has {
		return false, err
	}
	switch {
	case e.Relation == graph.IsAttached && e.Link.Tie() == attachment.ByTag:
		return t.hasTagged(ctx, e.Digest, []string{e.Link.Tag})
	case e.Relation == graph.IsAttached:
		return t.lists(ctx, e.From, e.Digest)
	case e.Platform == nil && e.ArtifactType != "" || !attachment.IsPlatform(e.Descriptor):
		// This child may be a referrer too. The tag of its index moves last, so only then is it sure to be listed.
		return t.hasTagged(ctx, e.From, p.tagsOf[e.From])
	}
	return true, nil
}
