package removal

import (
	"context"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/removal/held"
	"github.com/affix-oci/affix/internal/store"
)

// ErrNothingToDelete reports that the manifest to delete is not there.
var ErrNothingToDelete = fault.NotFound.Errorf("there is nothing to delete")

// DeleteOptions shape the plan of a delete.
type DeleteOptions struct {
	// Recursive takes the attachments too, at every depth.
	Recursive bool
	// KeepListings changes no index of referrers.
	KeepListings bool
	// SpareTagged keeps what a user tagged, and what a tagged index lists.
	SpareTagged bool
	// LookUpTags fills in Removal.Tags, at a request for each tag of a registry.
	LookUpTags bool
}

// PlanDeleteOf plans the delete of what reference names, and returns that too.
func PlanDeleteOf(ctx context.Context, s store.Store, reference string, opts DeleteOptions) (*Plan, oci.Descriptor, error) {
	m, err := s.Manifest(ctx, reference)
	d, byDigest := oci.AsDigest(reference)
	unread := &oci.Manifest{Descriptor: oci.Descriptor{Digest: d}}
	switch {
	case err == nil:
	case fault.NotFound.Matches(err) && byDigest && opts.Recursive:
		plan, planErr := planRemains(ctx, s, unread, opts)
		if fault.NotFound.Ignore(planErr) != nil || planErr == nil && !plan.IsEmpty() {
			return plan, unread.Descriptor, planErr
		}
		fallthrough
	case fault.NotFound.Matches(err):
		return nil, oci.Descriptor{}, fmt.Errorf("%w: %w", ErrNothingToDelete, err)
	case fault.Check.Matches(err) && byDigest:
		logrus.Warnf("its subject and blobs are not known: %v", err)
		m = unread
	case fault.Check.Matches(err):
		return nil, oci.Descriptor{}, fmt.Errorf("a damaged manifest can be deleted only by its digest: %w", err)
	default:
		return nil, oci.Descriptor{}, err
	}
	plan, err := PlanDelete(ctx, s, []*oci.Manifest{m}, opts)
	return plan, m.Descriptor, err
}

// planRemains finds what a manifest that is gone has left: its attachments, and
// its entry if an earlier delete was cut short.
func planRemains(ctx context.Context, s store.Store, gone *oci.Manifest, opts DeleteOptions) (*Plan, error) {
	plan, err := PlanDelete(ctx, s, []*oci.Manifest{gone}, opts)
	if err != nil {
		return nil, err
	}
	plan.Removals = slices.DeleteFunc(plan.Removals, func(r Removal) bool { return r.Digest == gone.Digest })
	if opts.KeepListings {
		return plan, nil
	}
	tags, err := store.ReadTags(ctx, s)
	if err != nil {
		return nil, err
	}
	listings, err := store.Listings(ctx, s, tags)
	for _, listing := range listings {
		if listing.Subject == gone.Digest {
			plan.Listings = append(plan.Listings, listing)
		} else if oci.Lists(listing.Entries, gone.Digest) {
			plan.staleEntries.Remove(listing.Subject, gone.Digest)
		}
	}
	return plan, err
}

// PlanDelete works out what deleting the roots removes.
func PlanDelete(ctx context.Context, s store.Store, roots []*oci.Manifest, opts DeleteOptions) (*Plan, error) {
	nodes, all, err := graph.Attached(ctx, s, roots)
	if err != nil && (opts.Recursive || ctx.Err() != nil) {
		return nil, err
	}
	if err != nil {
		logrus.Warnf("could not count the referrers that this leaves orphaned: %v", err)
	}
	p := newPlanner()
	p.plan.keepListings, p.plan.withListings = opts.KeepListings, opts.Recursive && !opts.KeepListings
	hasCosign := opts.Recursive && slices.ContainsFunc(all, func(n *graph.Node) bool {
		return slices.ContainsFunc(n.Attachments, func(a graph.Attachment) bool { return a.CosignTag != "" })
	})
	if opts.LookUpTags || opts.SpareTagged || hasCosign {
		if p.tags, err = store.TagsByDigest(ctx, s); err != nil {
			return nil, err
		}
	}
	if opts.SpareTagged || hasCosign {
		holders, err := held.Find(ctx, s)
		if err != nil {
			return nil, err
		}
		p.held = heldAmong(holders, all)
	}
	if opts.SpareTagged {
		p.spared = p.held
	}
	for _, n := range nodes {
		for _, child := range n.Children {
			p.held[child.Digest] = true
		}
		if !opts.Recursive {
			p.plan.Orphans += len(n.Attachments)
			n.Attachments = nil
		}
		p.remove(graph.Attachment{Node: n}, "named")
	}
	return p.finish(), nil
}

func heldAmong(holders *held.Holders, nodes []*graph.Node) map[digest.Digest]bool {
	going := held.Going{CosignTags: map[string]bool{}}
	for _, tag := range holders.Tags {
		going.CosignTags[tag.Name] = true
	}
	set := map[digest.Digest]bool{}
	for _, n := range nodes {
		set[n.Digest] = holders.Why(n.Digest, going) != ""
	}
	return set
}
