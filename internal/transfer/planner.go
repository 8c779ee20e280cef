package transfer

import (
	"context"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// planner makes one plan. For each root by itself, it walks the source, places what it found on the
// sides of the target, and compares that with what is there. The roots share the answers of both stores.
type planner struct {
	*Copier
	view    *graph.View
	targets [2]*target
	moves   parallel.Once[taggedPlace, *TagMove]
	marks   parallel.Once[digest.Digest, bool]
}

// start is a root, as the manifests that it stands for and the tags that are to be set.
type start struct {
	roots      []graph.Root
	side       Side
	tags, kept []string
	// graph is what the walk from the roots has found.
	graph *graph.Graph
}

// Plan compares the roots, with all that belongs to them, with the target. It writes nothing. Through
// the view, it reads only the manifests that the target lacks, and the indexes.
// A root that cannot be planned has its failure in the plan, and does not concern the others.
func (c *Copier) Plan(ctx context.Context, view *graph.View, roots []Root) *Plan {
	p := &planner{Copier: c, view: view}
	p.targets[Images] = &target{store: c.to[Images], allTags: c.opts.TargetTags}
	p.targets[ReferrersRepo] = &target{store: c.to[ReferrersRepo]}

	ctx, release := c.untilGivenUp(ctx)
	defer release()
	plan := merge(parallel.Try(roots, func(root Root) (*Plan, error) {
		plan, err := p.planRoot(ctx, root)
		return plan, c.failure(ctx, err)
	}))
	lost, err := p.lostEntries(ctx, plan)
	if err != nil {
		return merge(slices.Repeat([]parallel.Outcome[*Plan]{{Err: err}}, len(roots)))
	}
	plan.LeftOut = append(plan.LeftOut, lost...)
	plan.dropNeedlessOmissions()
	return plan
}

// Rehearse fails if Admit would keep a root out of an empty target. The view keeps what it reads for the real copy.
func Rehearse(ctx context.Context, view *graph.View, root Root, opts Options) error {
	if opts.Admit == nil {
		return nil
	}
	opts.DryRun = true
	return NewCopier(view.Store, nil, opts).Plan(ctx, view, []Root{root}).Roots[0].Err
}

// planRoot returns a plan for one root alone.
func (p *planner) planRoot(ctx context.Context, root Root) (*Plan, error) {
	var from *start
	err := parallel.All(ctx, func(ctx context.Context) error {
		return p.askAhead(ctx, root)
	}, func(ctx context.Context) (err error) {
		if from, err = p.startOf(ctx, root); err == nil {
			from.graph, err = p.walk(ctx, from)
		}
		return err
	})
	if err == nil && p.opts.Admit != nil {
		err = p.opts.Admit(ctx, p.view, from.graph)
	}
	if err != nil {
		return nil, err
	}
	return p.shareOf(from).compare(ctx)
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

func (p *planner) walk(ctx context.Context, from *start) (*graph.Graph, error) {
	walk := graph.Walk{Follow: graph.Children | graph.Subjects, Select: p.opts.Selector.Direct(), Skip: p.skips}
	walk.OpenBundles = p.opts.Selector.HasKind()
	if p.opts.Recursive {
		walk.Follow |= graph.Attachments
	}
	if p.takesSubjectsWhole() {
		walk.Follow |= graph.Siblings
	}
	if p.opts.Scrutiny < CheckBlobs {
		walk.Trust = func(ctx context.Context, e graph.Edge) (bool, error) { return p.isInPlace(ctx, from, e) }
	}
	g, err := p.view.Walk(ctx, from.roots, walk)
	if err != nil {
		return nil, err
	}
	for i, n := range g.Roots {
		if n.IsGone() && from.roots[i].MediaType != "" {
			return nil, fault.NotFound.Errorf("the manifest %s is not there", n.Digest)
		}
	}
	return g, g.Verify(ctx)
}

// takesSubjectsWhole is true behind a gate: a subject must not arrive without what has let it pass.
func (p *planner) takesSubjectsWhole() bool { return p.opts.Admit != nil && p.opts.Recursive }

// tagsOf returns the tags that d is to have.
func (s *start) tagsOf(d digest.Digest) []string {
	if len(s.roots) == 1 && s.roots[0].Digest == d {
		return s.tags
	}
	return nil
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
func (p *planner) isInPlace(ctx context.Context, from *start, e graph.Edge) (bool, error) {
	needsContent := e.Relation == graph.IsAttached && e.Depth == 1 && !p.opts.Selector.IsZero()
	leadsOn := oci.IsIndexType(e.MediaType) && (p.opts.Recursive || p.opts.Scrutiny != TrustTags)
	if needsContent || leadsOn || e.Relation == graph.IsSubject || !oci.IsManifestType(e.MediaType) || oci.Verifiable(e.Digest) != nil {
		return false, nil
	}
	if e.Relation == graph.IsRoot {
		return p.targets[from.side].hasTagged(ctx, e.Digest, from.tagsOf(e.Digest))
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
		return t.hasTagged(ctx, e.From, from.tagsOf(e.From))
	}
	return true, nil
}
