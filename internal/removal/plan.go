// Package removal decides what may be deleted and in what order, deletes it, and
// sees to it that the rest is still there. What is held is for package held to say.
package removal

import (
	"context"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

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
	// withListings takes the listing of each manifest along with it.
	withListings bool
	// staleEntries are entries of a manifest that is already gone.
	staleEntries store.Changes
	replan       func(context.Context) (*Plan, error)
}

// Removal is one manifest of a plan.
type Removal struct {
	graph.Attachment
	Reason string
	// Tags go with the manifest. They are known only if the plan looked them up.
	Tags []string
	// OnlyTag is set for a cosign tag whose manifest has other uses, and stays.
	OnlyTag bool

	height int // attachments below it, along the longest path
}

// IsEmpty reports whether the plan removes nothing.
func (p *Plan) IsEmpty() bool {
	return len(p.Removals)+len(p.Listings)+len(p.Blobs)+len(p.staleEntries) == 0
}

// Recheck drops what would no longer be planned, for when the plan has waited for an answer.
func (p *Plan) Recheck(ctx context.Context) error {
	if p.replan == nil {
		return nil
	}
	fresh, err := p.replan(ctx)
	if err != nil {
		return err
	}
	agreed := map[string]bool{}
	for _, r := range p.Removals {
		agreed[string(r.Digest)] = true
	}
	for _, listing := range p.Listings {
		agreed[listing.Name] = true
	}
	p.Removals = slices.DeleteFunc(fresh.Removals, func(r Removal) bool { return !agreed[string(r.Digest)] })
	p.Listings = slices.DeleteFunc(fresh.Listings, func(l store.Listing) bool { return !agreed[l.Name] })
	return nil
}

// planner gathers removals, each with everything that is attached to it.
type planner struct {
	plan     *Plan
	tags     map[digest.Digest][]string
	held     map[digest.Digest]bool // which no cosign tag may take along
	spared   map[digest.Digest]bool // which nothing may take along
	heights  map[digest.Digest]int
	untagged map[string]bool // the cosign tags that go
}

func newPlanner() *planner {
	return &planner{plan: &Plan{staleEntries: store.Changes{}}, held: map[digest.Digest]bool{}, heights: map[digest.Digest]int{}, untagged: map[string]bool{}}
}

// remove adds a to the plan and returns its height, or -1 if it stays.
func (p *planner) remove(a graph.Attachment, reason string) int {
	if a.CosignTag != "" {
		if p.untagged[a.CosignTag] {
			return p.heights[a.Digest]
		}
		p.untagged[a.CosignTag] = true
		// Images with the same SBOM share its manifest, and a tag can point anywhere.
		if p.held[a.Digest] || p.spared[a.Digest] || slices.ContainsFunc(p.tags[a.Digest], func(tag string) bool { return !p.untagged[tag] }) {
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
