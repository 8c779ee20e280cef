package removal

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/removal/held"
	"github.com/affix-oci/affix/internal/store"
)

// orphanGrace is how long a referrer may wait for its subject to arrive.
const orphanGrace = time.Hour

// Retention says which attachments of live subjects go. With both rules, one
// goes only if both agree.
type Retention struct {
	// Keep, if set, spares that many of the newest for each subject and type.
	Keep *int
	// Selector narrows what retention looks at; its Before is the rule of age.
	Selector graph.Selector
}

// PlanPrune works out what is left over in a store, and what retention lets go.
func PlanPrune(ctx context.Context, s store.Store, retention Retention, now time.Time) (*Plan, error) {
	if retention.Keep == nil && retention.Selector.Before.IsZero() && !retention.Selector.IsZero() {
		return nil, fault.Usage.Errorf("a type or annotation only narrows retention, and there is none; give a number to keep or an age")
	}
	v, err := graph.TakeSurvey(ctx, s)
	if err != nil {
		return nil, err
	}
	if damaged := slices.Sorted(maps.Keys(v.Damaged)); len(damaged) > 0 {
		return nil, fmt.Errorf("it is not known what a damaged manifest uses, so nothing is pruned: %w", v.Damaged[damaged[0]])
	}
	p := newPlanner()
	holders := held.New(v.Tags)
	p.tags = map[digest.Digest][]string{}
	for _, n := range v.Nodes() {
		holders.Note(n.Manifest)
		p.tags[n.Digest] = holders.TagsOf(n.Digest)
	}
	p.spared = heldAmong(holders, v.Nodes())
	for _, subject := range v.Absent {
		for _, a := range subject.Attachments {
			if created, _ := a.Created(); now.Sub(created) >= orphanGrace {
				p.remove(a, "its subject "+oci.Short(subject.Digest)+" is gone")
			}
		}
	}
	// What is attached to an attachment shares its fate, so that a kept SBOM keeps its signatures.
	isAttachment := attachmentSet(v)
	for _, n := range v.Nodes() {
		if !isAttachment[n] {
			for _, a := range retention.expired(n.Attachments) {
				p.remove(a, "retention")
			}
		}
	}
	plan := p.finish()
	plan.withListings = true
	plan.replan = func(ctx context.Context) (*Plan, error) {
		if err := s.Commit(ctx); err != nil { // so that reads start afresh
			return nil, err
		}
		return PlanPrune(ctx, s, retention, now)
	}
	for _, listing := range v.Listings {
		survives := func(entry oci.Descriptor) bool {
			_, goes := p.heights[entry.Digest]
			n := v.Node(entry.Digest)
			return n != nil && n.RefersTo(listing.Subject) && !goes
		}
		if _, goes := p.heights[listing.Subject]; (goes || v.IsGone(listing.Subject)) && !slices.ContainsFunc(listing.Entries, survives) {
			plan.Listings = append(plan.Listings, listing)
		}
	}
	plan.Blobs, err = s.UnusedBlobs(ctx)
	return plan, err
}

func attachmentSet(v *graph.Survey) map[*graph.Node]bool {
	set := map[*graph.Node]bool{}
	for _, n := range slices.Concat(v.Nodes(), v.Absent) {
		for _, a := range n.Attachments {
			set[a.Node] = true
		}
	}
	return set
}

// expired returns the referrers to delete from a list that is sorted oldest first.
func (r Retention) expired(attachments []graph.Attachment) (expired []graph.Attachment) {
	before := r.Selector.Before
	if r.Keep == nil && before.IsZero() {
		return nil
	}
	selector := r.Selector
	selector.Before = time.Time{}
	newer := map[string]int{}
	for _, a := range slices.Backward(selector.Apply(attachments)) {
		created, dated := a.Created()
		if !dated || a.CosignTag != "" {
			continue
		}
		if newer[a.Type()]++; (r.Keep == nil || newer[a.Type()] > *r.Keep) && (before.IsZero() || created.Before(before)) {
			expired = append(expired, a)
		}
	}
	return expired
}
