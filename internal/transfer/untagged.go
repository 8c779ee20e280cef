package transfer

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// Rest describes the copy of a whole store, after its tags have been dealt with.
type Rest struct {
	// Tags are all tags of the store.
	Tags []string
	// NotCopied are the tags that this copier has not taken as they are. What they
	// lead to does not count as untagged.
	NotCopied []string
	// Owns, if set, picks this copier's share of the manifests.
	Owns func(digest.Digest) bool
}

// Untagged returns the roots that no tag leads to: the untagged entries of a layout, and the
// subjects that only their attachments tell of. A subject that is gone stands for its attachments.
func (c *Copier) Untagged(ctx context.Context, s store.Inventory, rest Rest) ([]Root, error) {
	all, err := c.candidates(ctx, s, rest)
	if err != nil {
		return nil, err
	}
	own := slices.DeleteFunc(slices.Clone(all.descs), func(desc oci.Descriptor) bool {
		return rest.Owns != nil && !rest.Owns(desc.Digest) && !all.seenHere[desc.Digest]
	})
	if len(own) == 0 {
		return nil, nil
	}
	view := c.NewView()
	covered, err := c.covered(ctx, view, rest, all.descs)
	if err != nil {
		return nil, err
	}
	var starts []graph.Root
	for _, desc := range own {
		if !covered[desc.Digest] {
			starts = append(starts, graph.Root{Descriptor: desc})
		}
	}
	g, err := view.Walk(ctx, starts, graph.Walk{Follow: graph.Subjects})
	if err != nil {
		return nil, err
	}

	// A referrer comes with the image at the end of its chain of subjects.
	var roots []Root
	var referrers []*graph.Node
	taken := oci.DigestSet(all.descs)
	for i, n := range g.Roots {
		top := topOf(n)
		switch {
		case c.isAnotherRepositorys(top):
		case n.Err != nil && !n.IsGone() && starts[i].MediaType == "":
			// Any tag can have a digest in its name, such as that of a blob.
			c.leaveOut(Omission{Digest: n.Digest, Reason: UnknownTag, Message: fmt.Sprintf("leaving out %s, which a tag is named for: %v", n.Digest, n.Err)})
		case top == n:
			roots = append(roots, Root{Root: graph.Root{Descriptor: starts[i].Descriptor, Manifest: n.Manifest}})
		default:
			referrers = append(referrers, n)
			if !taken[top.Digest] && !covered[top.Digest] && !c.Reached(top.Digest) {
				taken[top.Digest] = true
				roots = append(roots, Root{Root: graph.Root{Descriptor: oci.Descriptor{Digest: top.Digest}, Manifest: top.Manifest}})
			}
		}
	}
	for i, root := range roots {
		if root.Manifest != nil {
			roots[i].Descriptor = root.Manifest.Descriptor
		}
	}
	if !c.opts.Recursive {
		// A subject that is gone would bring nothing.
		return slices.DeleteFunc(roots, func(root Root) bool { return root.MediaType == "" && g.Node(root.Digest).IsGone() }), nil
	}
	unlisted, err := c.unlisted(ctx, view, referrers)
	return append(roots, unlisted...), err
}

// candidateSet holds the manifests that a store tells of, and that the copier has not reached.
type candidateSet struct {
	descs []oci.Descriptor
	// seenHere holds those that only this copier knows of, so that no other share can take them.
	seenHere map[digest.Digest]bool
}

func (c *Copier) candidates(ctx context.Context, s store.Inventory, rest Rest) (set candidateSet, _ error) {
	entries, err := s.Untagged(ctx)
	if err != nil {
		return set, err
	}
	listings, err := s.UntaggedListings(ctx)
	for _, entry := range entries {
		set.descs = append(set.descs, oci.Plain(entry))
	}
	for _, listing := range listings {
		set.descs = append(set.descs, oci.Descriptor{Digest: listing.Subject})
	}
	for _, tag := range rest.Tags {
		if _, subject := attachment.RoleByName(tag); subject != "" {
			set.descs = append(set.descs, oci.Descriptor{Digest: subject})
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	named := oci.DigestSet(set.descs)
	set.seenHere = map[digest.Digest]bool{}
	for _, d := range slices.Sorted(maps.Keys(c.done.reached)) {
		if !c.done.reached[d] && !named[d] && c.opts.Recursive { // it came as a subject, without its other attachments
			set.seenHere[d], set.descs = true, append(set.descs, oci.Descriptor{Digest: d})
		}
	}
	set.descs = slices.DeleteFunc(oci.Unique(set.descs), func(desc oci.Descriptor) bool { return c.done.reached[desc.Digest] })
	return set, err
}

// covered returns the manifests that are not roots of their own: those that a tag or an untagged index leads to.
func (c *Copier) covered(ctx context.Context, view *graph.View, rest Rest, candidates []oci.Descriptor) (map[digest.Digest]bool, error) {
	tags := slices.Clone(rest.NotCopied)
	if !c.opts.Recursive || !c.opts.Selector.IsZero() || c.split != nil {
		// What the tag of an attachment points to has no subject field, and would pass for an image.
		for _, tag := range rest.Tags {
			if role, _ := attachment.RoleByName(tag); role == attachment.RoleAttachment && !c.Followed(tag) {
				tags = append(tags, tag)
			}
		}
	}
	tagged, err := parallel.Map(ctx, tags, func(ctx context.Context, tag string) (graph.Root, error) {
		desc, _ := c.from.Resolve(ctx, tag) // a failure is reported where the tag is copied
		return graph.Root{Descriptor: desc}, ctx.Err()
	})
	if err != nil {
		return nil, err
	}
	roots, covered := slices.DeleteFunc(tagged, func(root graph.Root) bool { return root.Digest == "" }), map[digest.Digest]bool{}
	for _, root := range roots {
		covered[root.Digest] = true
	}
	for _, desc := range candidates {
		if oci.IsIndexType(desc.MediaType) {
			roots = append(roots, graph.Root{Descriptor: desc})
		}
	}
	g, err := view.Walk(ctx, roots, graph.Walk{Follow: graph.Children, Trust: graph.OnlyIndexes})
	if err != nil {
		return nil, err
	}
	for _, n := range g.Nodes {
		for _, child := range n.Children {
			// An index that is attached to an image may list that image.
			covered[child.Digest] = covered[child.Digest] || !n.Manifest.RefersTo(child.Digest)
		}
	}
	return covered, nil
}

func topOf(n *graph.Node) *graph.Node {
	for n.Subject != nil {
		n = n.Subject
	}
	return n
}

// isAnotherRepositorys is true of a subject that only a shared referrers repository tells of.
func (c *Copier) isAnotherRepositorys(subject *graph.Node) bool {
	_, split := c.from.(store.Split)
	return split && subject.IsGone()
}

// unlisted returns roots for those of the referrers that their subjects do not lead to.
func (c *Copier) unlisted(ctx context.Context, view *graph.View, referrers []*graph.Node) (roots []Root, _ error) {
	var subjects []graph.Root
	for _, n := range referrers {
		for ; n.Subject != nil; n = n.Subject {
			subjects = append(subjects, graph.Root{Descriptor: n.Subject.Descriptor})
		}
	}
	g, err := view.Walk(ctx, subjects, graph.Walk{Follow: graph.Attachments, MaxDepth: 1, Trust: func(context.Context, graph.Edge) (bool, error) { return true, nil }})
	if err != nil {
		return nil, err
	}
	taken := map[*graph.Node]bool{}
	for _, n := range referrers {
		for ; n.Subject != nil && !taken[n] && !c.Reached(n.Digest); n = n.Subject {
			taken[n] = true
			switch {
			case slices.ContainsFunc(g.Node(n.Subject.Digest).Attachments, func(a graph.Attachment) bool { return a.Digest == n.Digest }):
			case c.opts.Selector.IsZero():
				roots = append(roots, Root{Root: graph.RootOf(n.Manifest), IsAttachment: true})
			default:
				c.leaveOut(Omission{Digest: n.Digest, Reason: NotCarried, Message: fmt.Sprintf(
					"leaving out %s: the source does not list it as a referrer of %s, so it cannot be selected; affix repo check --fix lists it", n.Digest, n.Subject.Digest)})
			}
		}
	}
	return roots, nil
}
