package transfer

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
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
	// Failed are the tags that were wanted as they are, and have failed. What they lead to
	// does not count as untagged either, but it is no mistake to copy it where that cannot be told.
	Failed []string
	// Owns, if set, picks this copier's share of the manifests.
	Owns func(digest.Digest) bool
}

// Failure is a manifest that could not be looked into.
type Failure struct {
	Digest digest.Digest
	Err    error
}

// Untagged returns the roots that no tag leads to: the untagged entries of a layout, and the
// subjects that only their attachments tell of. A subject that is gone stands for its attachments.
func (c *Copier) Untagged(ctx context.Context, s store.Inventory, rest Rest) ([]Root, []Failure, error) {
	all, err := c.candidates(ctx, s, rest)
	if err != nil {
		return nil, nil, err
	}
	own := slices.DeleteFunc(slices.Clone(all.descs), func(desc oci.Descriptor) bool {
		return rest.Owns != nil && !rest.Owns(desc.Digest) && !all.seenHere[desc.Digest]
	})
	if len(own) == 0 {
		return nil, nil, nil
	}
	view := c.NewView()
	covered, err := c.covered(ctx, view, rest, all.descs)
	if err != nil {
		return nil, nil, err
	}
	own = slices.DeleteFunc(own, func(desc oci.Descriptor) bool { return covered[desc.Digest] })
	chains := parallel.Try(own, func(desc oci.Descriptor) (*graph.Graph, error) {
		return view.Walk(ctx, []graph.Root{{Descriptor: desc}}, graph.Walk{Follow: graph.Subjects})
	})

	// A referrer comes with the image at the end of its chain of subjects.
	var roots []Root
	var failures []Failure
	var referrers []*graph.Node
	take := func(n *graph.Node, desc oci.Descriptor) {
		switch {
		case n.Manifest != nil:
			roots = append(roots, Root{Root: graph.RootOf(n.Manifest)})
		case c.opts.Recursive || desc.MediaType != "" || !n.IsGone(): // else it would bring nothing
			roots = append(roots, Root{Root: graph.Root{Descriptor: desc}})
		}
	}
	taken := oci.DigestSet(all.descs)
	for i, chain := range chains {
		if chain.Err != nil {
			failures = append(failures, Failure{own[i].Digest, chain.Err})
			continue
		}
		n := chain.Value.Roots[0]
		switch top := topOf(n); {
		case c.isAnotherRepositorys(top):
		case n.Err != nil && !n.IsGone() && own[i].MediaType == "":
			// Any tag can have a digest in its name, such as that of a blob.
			c.leaveOut(ctx, Omission{Digest: n.Digest, Reason: UnknownTag, Message: fmt.Sprintf("leaving out %s, which a tag is named for: %v", n.Digest, n.Err)})
		case top == n:
			take(n, own[i])
		default:
			referrers = append(referrers, n)
			if !taken[top.Digest] && !covered[top.Digest] && !c.Reached(top.Digest) {
				taken[top.Digest] = true
				take(top, oci.Descriptor{Digest: top.Digest})
			}
		}
	}
	if !c.opts.Recursive {
		return roots, failures, nil
	}
	unlisted, unknown := c.unlisted(ctx, view, referrers)
	return append(roots, unlisted...), append(failures, unknown...), nil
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
	var mu sync.Mutex
	covered := map[digest.Digest]bool{}
	coverChildren := func(ctx context.Context, desc oci.Descriptor) error {
		g, err := view.Walk(ctx, []graph.Root{{Descriptor: desc}}, graph.Walk{Follow: graph.Children, Trust: graph.OnlyIndexes})
		if err != nil {
			return err
		}
		mu.Lock()
		defer mu.Unlock()
		for _, n := range g.Nodes {
			for _, child := range n.Children {
				// An index that is attached to an image may list that image.
				covered[child.Digest] = covered[child.Digest] || !n.Manifest.RefersTo(child.Digest)
			}
		}
		return nil
	}
	coverTag := func(ctx context.Context, tag string) error {
		desc, err := c.from.Resolve(ctx, tag)
		if store.IsBroken(err) || fault.Usage.Matches(err) {
			return nil // it leads nowhere, which is reported where the tag is copied
		}
		if err == nil {
			mu.Lock()
			covered[desc.Digest] = true
			mu.Unlock()
			err = coverChildren(ctx, desc)
		}
		if err != nil {
			return fmt.Errorf("tell the untagged images from those of the tag %s: %w", tag, err)
		}
		return nil
	}
	indexes := slices.DeleteFunc(slices.Clone(candidates), func(desc oci.Descriptor) bool { return !oci.IsIndexType(desc.MediaType) })
	parallel.Every(rest.Failed, func(tag string) { _ = coverTag(ctx, tag) })
	err := parallel.All(ctx,
		func(ctx context.Context) error { return parallel.Each(ctx, tags, coverTag) },
		func(ctx context.Context) error { return parallel.Each(ctx, indexes, coverChildren) })
	return covered, err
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
func (c *Copier) unlisted(ctx context.Context, view *graph.View, referrers []*graph.Node) (roots []Root, failures []Failure) {
	var open []*graph.Node
	taken := map[digest.Digest]bool{}
	for _, n := range referrers {
		for ; n.Subject != nil && !taken[n.Digest] && !c.Reached(n.Digest); n = n.Subject {
			taken[n.Digest], open = true, append(open, n)
		}
	}
	answers := parallel.Try(open, func(n *graph.Node) (bool, error) { return view.Lists(ctx, n.Subject.Digest, n.Digest) })
	for i, n := range open {
		switch isListed := answers[i]; {
		case isListed.Err != nil:
			failures = append(failures, Failure{n.Digest, isListed.Err})
		case isListed.Value:
		case c.opts.Selector.IsZero():
			roots = append(roots, Root{Root: graph.RootOf(n.Manifest), IsAttachment: true})
		default:
			c.leaveOut(ctx, Omission{Digest: n.Digest, Reason: NotCarried, Message: fmt.Sprintf(
				"leaving out %s: the source does not list it as a referrer of %s, so it cannot be selected; affix repo check --fix lists it", n.Digest, n.Subject.Digest)})
		}
	}
	return roots, failures
}
