package graph

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// unlistGrace is how long an interrupted delete goes on to unlist what is already gone.
const unlistGrace = 10 * time.Second

// Plan is what a delete or prune is going to remove.
type Plan struct {
	// Removals come leaves first.
	Removals []Removal
	// Listings are indexes of referrers whose subject is gone.
	Listings []store.Listing
	Blobs    []oci.Descriptor
	// Orphans counts the attachments that lose their subject and stay.
	Orphans int

	keepListings bool
}

// Removal is one manifest of a plan.
type Removal struct {
	Attachment
	Reason string
	// Tags go with the manifest. They are known only if the plan looked them up.
	Tags []string
	// OnlyTag is set for a cosign tag whose manifest has other uses, and stays.
	OnlyTag bool

	height int // attachments below it, along the longest path
}

// IsEmpty reports whether the plan removes nothing.
func (p *Plan) IsEmpty() bool { return len(p.Removals)+len(p.Listings)+len(p.Blobs) == 0 }

// DeleteOptions shape the plan of a delete.
type DeleteOptions struct {
	// Recursive takes the attachments too, at every depth.
	Recursive bool
	// KeepListings changes no index of referrers.
	KeepListings bool
	// LookUpTags fills in Removal.Tags, at a request for each tag of a registry.
	LookUpTags bool
}

// FindToDelete returns the manifest that reference names. One that is damaged
// comes back as its descriptor alone, or there would be no way to be rid of it.
func FindToDelete(ctx context.Context, s store.Store, reference string) (*oci.Manifest, error) {
	m, err := s.Manifest(ctx, reference)
	if !fault.Check.Matches(err) {
		return m, err
	}
	if d, byDigest := oci.AsDigest(reference); byDigest {
		logrus.Warnf("its subject and blobs are not known: %v", err)
		return &oci.Manifest{Descriptor: oci.Descriptor{Digest: d}}, nil
	}
	return nil, fmt.Errorf("a damaged manifest can be deleted only by its digest: %w", err)
}

// PlanDelete works out what deleting the roots removes.
func PlanDelete(ctx context.Context, s store.Store, roots []*oci.Manifest, opts DeleteOptions) (*Plan, error) {
	f := follow{attachments: true, tolerant: true}
	if !opts.Recursive {
		f.maxDepth = 1
	}
	w := newWalker(s, f)
	nodes, err := w.walk(ctx, roots...)
	if err != nil && (opts.Recursive || ctx.Err() != nil) {
		return nil, err
	}
	if err != nil {
		logrus.Warnf("could not count the referrers that this leaves orphaned: %v", err)
	}
	p := newPlanner()
	p.plan.keepListings = opts.KeepListings
	hasCosign := slices.ContainsFunc(w.order, func(n *Node) bool {
		return slices.ContainsFunc(n.Attachments, func(a Attachment) bool { return a.CosignTag != "" })
	})
	if opts.LookUpTags || opts.Recursive && hasCosign {
		if p.tags, err = store.TagsByDigest(ctx, s); err != nil {
			return nil, err
		}
	}
	for _, n := range nodes {
		for _, child := range n.Children {
			p.children[child.Digest] = true
		}
		if !opts.Recursive {
			p.plan.Orphans += len(n.Attachments)
			n.Attachments, n.Stale = nil, nil
		}
		p.remove(Attachment{Node: n}, "named")
	}
	return p.finish(), nil
}

// planner gathers removals, each with everything that is attached to it.
type planner struct {
	plan     *Plan
	tags     map[digest.Digest][]string
	children map[digest.Digest]bool // which no cosign tag may take along
	spared   map[digest.Digest]bool // which nothing may take along
	heights  map[digest.Digest]int
	untagged map[string]bool // the cosign tags that go
}

func newPlanner() *planner {
	return &planner{plan: &Plan{}, children: map[digest.Digest]bool{}, heights: map[digest.Digest]int{}, untagged: map[string]bool{}}
}

// remove adds a to the plan and returns its height, or -1 if it stays.
func (p *planner) remove(a Attachment, reason string) int {
	if a.CosignTag != "" {
		if p.untagged[a.CosignTag] {
			return p.heights[a.Digest]
		}
		p.untagged[a.CosignTag] = true
		// Images with the same SBOM share its manifest, and a tag can point anywhere.
		if p.children[a.Digest] || p.spared[a.Digest] || slices.ContainsFunc(p.tags[a.Digest], func(tag string) bool { return !p.untagged[tag] }) {
			p.plan.Removals = append(p.plan.Removals, Removal{Attachment: a, Reason: reason, Tags: []string{a.CosignTag}, OnlyTag: true})
			return 0
		}
	}
	if p.spared[a.Digest] {
		return -1
	}
	if height, planned := p.heights[a.Digest]; planned {
		return height
	}
	p.heights[a.Digest] = 0
	height := 0
	for _, below := range a.Attachments {
		height = max(height, 1+p.remove(below, "attached to "+oci.Short(a.Digest)))
	}
	p.heights[a.Digest] = height
	p.plan.Removals = append(p.plan.Removals, Removal{Attachment: a, Reason: reason, Tags: p.tags[a.Digest], height: height})
	return height
}

func (p *planner) finish() *Plan {
	removals := p.plan.Removals
	// A tag needs no removal of its own if its manifest goes after all.
	removals = slices.DeleteFunc(removals, func(r Removal) bool { _, whole := p.heights[r.Digest]; return r.OnlyTag && whole })
	slices.SortStableFunc(removals, func(a, b Removal) int { return a.height - b.height })
	p.plan.Removals = removals
	return p.plan
}

// Execute carries the plan out and commits it. Each layer of leaves is deleted
// and unlisted before the next, so a run that is cut short can be repeated.
func (p *Plan) Execute(ctx context.Context, s store.Store) error {
	for rest := p.Removals; len(rest) > 0; {
		end := slices.IndexFunc(rest, func(r Removal) bool { return r.height != rest[0].height })
		if end < 0 {
			end = len(rest)
		}
		if err := p.removeLayer(ctx, s, rest[:end]); err != nil {
			return err
		}
		rest = rest[end:]
	}
	changes := store.Changes{}
	for _, listing := range p.Listings {
		changes.Of(listing.Subject).Tidy = true
		for _, entry := range listing.Entries {
			changes.Remove(listing.Subject, entry.Digest)
		}
	}
	if err := s.UpdateReferrers(ctx, changes); err != nil {
		return err
	}
	s.DropUnused(p.Blobs)
	return s.Commit(ctx)
}

func (p *Plan) removeLayer(ctx context.Context, s store.Store, layer []Removal) error {
	// Leftover entries go while their subject can still lead a repeat run to them.
	stale := store.Changes{}
	for _, r := range layer {
		for _, entry := range r.Stale {
			if !r.OnlyTag && !p.keepListings {
				stale.Remove(r.Digest, entry.Digest)
			}
		}
	}
	if err := s.UpdateReferrers(ctx, stale); err != nil {
		return err
	}

	// What has begun runs to its end, or a manifest could be gone and still listed.
	lasting, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(unlistGrace, cancel) })()
	var mu sync.Mutex
	changes := store.Changes{}
	err := parallel.Each(ctx, layer, func(_ context.Context, r Removal) error {
		if err := p.removeOne(lasting, s, r); err != nil {
			return fmt.Errorf("manifest %s: %w", r.Digest, err)
		}
		if r.Subject != nil && !r.OnlyTag && !p.keepListings {
			mu.Lock()
			defer mu.Unlock()
			changes.Remove(r.Subject.Digest, r.Digest)
		}
		return nil
	})
	if unlistErr := s.UpdateReferrers(lasting, changes); unlistErr != nil {
		err = errors.Join(err, fmt.Errorf("deleted, but still listed: %w", unlistErr))
	}
	return err
}

// removeOne takes "not found" for done: a registry may delete referrers with their subject.
func (p *Plan) removeOne(ctx context.Context, s store.Store, r Removal) error {
	if !r.OnlyTag {
		return fault.NotFound.Ignore(s.DeleteManifest(ctx, r.Manifest, !p.keepListings))
	}
	err := fault.NotFound.Ignore(s.Untag(ctx, r.CosignTag))
	if fault.Unsupported.Matches(err) {
		logrus.Warnf("the tag %s stays, since its manifest has other uses: %v", r.CosignTag, err)
		return nil
	}
	return err
}
