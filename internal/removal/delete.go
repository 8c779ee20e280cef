package removal

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/removal/held"
	"github.com/affix-oci/affix/internal/store"
)

// Errors of a delete that does not begin.
var (
	ErrNothingToDelete = fault.NotFound.Errorf("there is nothing to delete")
	ErrPartOfIndex     = fault.Usage.Errorf("a build attestation is part of its index, and goes only with it")
)

// DeleteOptions shape the plan of a delete.
type DeleteOptions struct {
	// Recursive takes the attachments too, at every depth.
	Recursive bool
	// Children takes the children of an index that nothing else holds, at every depth.
	Children bool
	// KeepListings changes no index of referrers.
	KeepListings bool
	// LookUpTags fills in Removal.Tags, at a request for each tag of a registry.
	LookUpTags bool
}

// PlanDeleteOf plans the delete of what reference names, and returns that too.
func PlanDeleteOf(ctx context.Context, s Store, reference string, opts DeleteOptions) (*Plan, oci.Descriptor, error) {
	root, err := findNamed(ctx, s, reference)
	if d, byDigest := oci.AsDigest(reference); errors.Is(err, ErrNothingToDelete) && byDigest && opts.Recursive {
		plan, planErr := planRemains(ctx, s, d, opts)
		if fault.NotFound.Ignore(planErr) != nil || planErr == nil && !plan.IsEmpty() {
			return plan, oci.Descriptor{Digest: d}, planErr
		}
	}
	if err != nil {
		return nil, oci.Descriptor{}, err
	}
	plan, err := PlanDelete(ctx, s, root, opts)
	return plan, root.Descriptor, err
}

// findNamed returns a root without a manifest for one that is damaged, or of which only an entry is left.
func findNamed(ctx context.Context, s Store, reference string) (graph.Root, error) {
	m, err := s.Manifest(ctx, reference)
	d, byDigest := oci.AsDigest(reference)
	switch {
	case fault.NotFound.Matches(err):
		if !byDigest {
			desc, _ := s.Resolve(ctx, reference)
			d = desc.Digest
		}
		if d == "" || !s.Inventory().HasEntry(d) {
			return graph.Root{}, fmt.Errorf("%w: %w", ErrNothingToDelete, err)
		}
	case err == nil:
		return graph.RootOf(m), nil
	case !fault.Check.Matches(err):
		return graph.Root{}, err
	case !byDigest:
		return graph.Root{}, fmt.Errorf("a damaged manifest can be deleted only by its digest: %w", err)
	}
	notice.Warnf(ctx, "its subject and blobs are not known: %v", err)
	return graph.Root{Descriptor: oci.Descriptor{Digest: d}}, nil
}

// planRemains finds what a manifest that is gone has left: its attachments, and
// its entry if an earlier delete was cut short.
func planRemains(ctx context.Context, s Store, gone digest.Digest, opts DeleteOptions) (*Plan, error) {
	plan, err := PlanDelete(ctx, s, graph.Root{Descriptor: oci.Descriptor{Digest: gone}}, opts)
	if err != nil {
		return nil, err
	}
	plan.Removals = slices.DeleteFunc(plan.Removals, func(r Removal) bool { return r.Digest == gone })
	plan.replan = func(ctx context.Context) (*Plan, error) { return planRemains(ctx, s, gone, opts) }
	if opts.KeepListings {
		return plan, nil
	}
	tags, err := store.ReadTags(ctx, s)
	if err != nil {
		return nil, err
	}
	bare := !slices.ContainsFunc(plan.Kept, func(k Kept) bool { return k.Manifest.RefersTo(gone) })
	if bare {
		if err := plan.dropMarks(ctx, s, held.New(tags), gone, store.MarksIn(tags).Of(gone)); err != nil {
			return nil, err
		}
	}
	listings, err := store.Listings(ctx, s, tags)
	for _, listing := range listings {
		if listing.Subject == gone && bare {
			plan.Listings = append(plan.Listings, listing)
		} else if oci.Lists(listing.Entries, gone) {
			plan.staleEntries.Remove(listing.Subject, gone)
		}
	}
	return plan, err
}

// PlanDelete works out what deleting a manifest removes.
func PlanDelete(ctx context.Context, s Store, named graph.Root, opts DeleteOptions) (*Plan, error) {
	links := graph.Attachments
	if opts.Children {
		links |= graph.Children
	}
	g, err := walkFrom(ctx, s, links, named)
	if err != nil && (opts.Recursive || opts.Children || ctx.Err() != nil) {
		return nil, err
	}
	if err != nil {
		notice.Warnf(ctx, "could not count the referrers that this leaves orphaned: %v", err)
	}
	root := g.Roots[0]
	holders, err := holdersFor(ctx, s, root, opts)
	if err != nil {
		return nil, err
	}
	if index := holders.IndexOf(root.Digest); index != "" && belongsInIndex(root) {
		return nil, fmt.Errorf("the index %s lists it: %w", index, ErrPartOfIndex)
	}
	p := newPlanner(holders)
	p.withChildren, p.withoutAttachments = opts.Children, !opts.Recursive
	p.name(root)
	plan, err := p.finish()
	if err != nil {
		return nil, err
	}
	for _, r := range plan.Removals {
		for _, a := range r.Attachments {
			if !opts.Recursive && !p.going.Manifests[a.Digest] {
				plan.Orphans++
			}
		}
	}
	plan.Breaks = holders.TagsAbove(root.Digest)
	plan.keepListings, plan.withListings = opts.KeepListings, opts.Recursive && !opts.KeepListings
	plan.replan = func(ctx context.Context) (*Plan, error) { return PlanDelete(ctx, s, named, opts) }
	return plan, nil
}

// walkFrom returns the roots with what the links lead to, at every depth. If it
// fails, it still returns the roots, for a caller that can do without the rest.
func walkFrom(ctx context.Context, s store.Source, links graph.Links, roots ...graph.Root) (*graph.Graph, error) {
	g, err := graph.NewView(s).Walk(ctx, roots, graph.Walk{Follow: links})
	if err == nil {
		return g, g.Unreadable()
	}
	// A walk that follows nothing asks nothing, and so cannot fail.
	g, _ = graph.NewView(s).Walk(context.WithoutCancel(ctx), roots, graph.Walk{})
	return g, err
}

func belongsInIndex(n *graph.Node) bool {
	return n.Manifest != nil && attachment.BelongsInIndex(n.Manifest) != nil
}

// holdersFor looks no further than the delete needs, since it takes a request for each tag.
func holdersFor(ctx context.Context, s Store, root *graph.Node, opts DeleteOptions) (*held.Holders, error) {
	attached := len(root.Attachments) > 0
	if attached && opts.Recursive || len(root.Children) > 0 || belongsInIndex(root) {
		return findHolders(ctx, s, []*graph.Node{root})
	}
	// A store that knows the referrers may take them along, and their tags must then come back too.
	needsAll := opts.LookUpTags || attached && s.DerivesReferrers()
	if !needsAll && (root.Manifest == nil || root.RefersTo() != nil) {
		return held.New(nil), nil
	}
	// Otherwise it may be a platform, and the user's tags tell what the delete breaks.
	var reader store.TagReader = withoutDigestTags{s}
	if needsAll {
		reader = s
	}
	tags, err := store.ReadTags(ctx, reader)
	holders := held.New(tags)
	if err == nil {
		holders, err = held.Find(ctx, s, graph.Scope{Tags: tags, OnlyTags: true})
	}
	if err != nil && !opts.LookUpTags && ctx.Err() == nil {
		notice.Warnf(ctx, "could not look up the tags that this delete affects: %v", err)
		return held.New(nil), nil
	}
	return holders, err
}

// withoutDigestTags hides the tags that are named for a digest, since reading listings is metered.
type withoutDigestTags struct{ store.TagReader }

func (s withoutDigestTags) Tags(ctx context.Context, last string) ([]string, error) {
	tags, err := s.TagReader.Tags(ctx, last)
	return slices.DeleteFunc(tags, attachment.IsDigestTag), err
}

// findHolders also looks among the siblings of the roots, which no tag need lead to.
func findHolders(ctx context.Context, s Store, roots []*graph.Node) (*held.Holders, error) {
	var subjects []oci.Descriptor
	for _, root := range roots {
		if subject := root.RefersTo(); subject != nil {
			subjects = append(subjects, *subject)
		}
	}
	siblings, err := parallel.Map(ctx, oci.Unique(subjects), func(ctx context.Context, subject oci.Descriptor) ([]oci.Descriptor, error) {
		return s.Referrers(ctx, subject.Digest, "")
	})
	if err != nil {
		return nil, err
	}
	return held.Find(ctx, s, graph.Scope{Also: slices.Concat(siblings...)})
}

// PlanReplace works out what goes when newer referrers have taken the place of these.
func PlanReplace(ctx context.Context, s Store, older []*oci.Manifest) (*Plan, error) {
	var roots []graph.Root
	for _, m := range older {
		roots = append(roots, graph.RootOf(m))
	}
	g, err := walkFrom(ctx, s, graph.Attachments, roots...)
	if err != nil {
		return nil, err
	}
	nodes := g.Roots
	holders, err := findHolders(ctx, s, nodes)
	if err != nil {
		return nil, err
	}
	p := newPlanner(holders)
	for _, n := range nodes {
		p.propose(graph.Attachment{Node: n}, "replaced", "")
	}
	plan, err := p.finish()
	if err == nil {
		plan.withListings = true
		plan.replan = func(ctx context.Context) (*Plan, error) { return PlanReplace(ctx, s, older) }
	}
	return plan, err
}
