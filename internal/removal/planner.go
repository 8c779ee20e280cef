package removal

import (
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/removal/held"
	"github.com/affix-oci/affix/internal/store"
)

// planner gathers what is due, each with everything that is attached to it, and
// then spares what is held.
type planner struct {
	holders *held.Holders
	// named manifests go whatever holds them: the user has said so.
	named  map[digest.Digest]bool
	claims []Removal
	// going starts as all that is claimed, and shrinks.
	going held.Going
}

func newPlanner(holders *held.Holders) *planner {
	return &planner{holders: holders, named: map[digest.Digest]bool{}, going: held.Going{Manifests: map[digest.Digest]bool{}}}
}

// name takes a manifest, and nothing with it.
func (p *planner) name(n *graph.Node) {
	p.named[n.Digest], p.going.Manifests[n.Digest] = true, true
	p.claims = append(p.claims, Removal{Attachment: graph.Attachment{Node: n}, Reason: "named"})
}

// propose takes a and all that is attached to it, as far as nothing holds them.
func (p *planner) propose(a graph.Attachment, reason string, with digest.Digest) {
	p.claims = append(p.claims, Removal{Attachment: a, Reason: reason, with: with})
	if !p.going.Manifests[a.Digest] {
		p.going.Manifests[a.Digest] = true
		p.proposeAttached(a.Node)
	}
}

func (p *planner) proposeAttached(n *graph.Node) {
	if n.Manifest != nil {
		p.holders.Note(n.Manifest)
	}
	for _, a := range n.Attachments {
		p.propose(a, "attached to "+oci.Short(n.Digest), n.Digest)
	}
}

// standing returns the claims whose subject still goes.
func (p *planner) standing() []Removal {
	return slices.DeleteFunc(slices.Clone(p.claims), func(c Removal) bool { return c.with != "" && !p.going.Manifests[c.with] })
}

// holder says what holds the manifest of a claim.
func (p *planner) holder(c Removal, going held.Going) string {
	// Under a tag it may be a referrer of something else as well.
	if subject := c.RefersTo(); c.Link.Tie() != attachment.BySubject && subject != nil && !p.going.Manifests[subject.Digest] {
		return "it refers to " + oci.Short(subject.Digest)
	}
	return p.holders.Why(c.Digest, going)
}

// spare takes what is held out of going. What stays holds more, so it goes round until nothing changes.
func (p *planner) spare() (reasons map[digest.Digest]string) {
	reasons = map[digest.Digest]string{}
	for {
		claims := p.standing()
		// The children of an index that the user named stay.
		going := held.Going{Manifests: maps.Clone(p.going.Manifests), Tags: map[string]bool{}}
		maps.DeleteFunc(going.Manifests, func(d digest.Digest, _ bool) bool { return p.named[d] })
		for _, c := range claims {
			going.Tags[c.Link.Tag] = true
		}
		still := maps.Clone(p.named)
		for _, c := range claims {
			if why := p.holder(c, going); why != "" {
				reasons[c.Digest] = why
			} else if p.going.Manifests[c.Digest] {
				still[c.Digest] = true
			}
		}
		if len(still) == len(p.going.Manifests) {
			return reasons
		}
		p.going.Manifests = still
	}
}

func (p *planner) finish() (*Plan, error) {
	reasons := p.spare()
	// What the user named needs no proof.
	if len(p.going.Manifests) > len(p.named) {
		if err := p.holders.Doubt(p.going); err != nil {
			return nil, err
		}
	}
	plan, planned := &Plan{staleEntries: store.Changes{}}, map[string]bool{}
	for _, r := range p.standing() {
		goes := p.going.Manifests[r.Digest]
		r.OnlyTag = !goes && r.Link.Tag != ""
		if planned[r.name()] {
			continue
		}
		planned[r.name()] = true
		switch {
		case goes:
			r.Tags = p.holders.TagsOf(r.Digest)
		case r.OnlyTag:
			r.Tags = []string{r.Link.Tag}
		default:
			plan.Kept = append(plan.Kept, Kept{r.Attachment, reasons[r.Digest]})
			continue
		}
		plan.Removals = append(plan.Removals, r)
	}
	sortLeavesFirst(plan.Removals)
	plan.survivors = p.survivors(plan.Removals)
	return plan, nil
}

// sortLeavesFirst puts an attachment before its subject, and an index before
// what it lists, which some registries insist on.
func sortLeavesFirst(removals []Removal) {
	before := map[digest.Digest][]digest.Digest{}
	for _, r := range removals {
		for _, a := range r.Attachments {
			before[r.Digest] = append(before[r.Digest], a.Digest)
		}
		for _, child := range r.toDelete().Children {
			before[child.Digest] = append(before[child.Digest], r.Digest)
		}
	}
	heights := map[digest.Digest]int{}
	var heightOf func(digest.Digest) int
	heightOf = func(d digest.Digest) int {
		if _, known := heights[d]; !known {
			heights[d] = 0 // tags of attachments can form a cycle
			for _, other := range before[d] {
				heights[d] = max(heights[d], 1+heightOf(other))
			}
		}
		return heights[d]
	}
	for i, r := range removals {
		if removals[i].height = heightOf(r.Digest); r.OnlyTag {
			removals[i].height = 0
		}
	}
	slices.SortStableFunc(removals, func(a, b Removal) int { return a.height - b.height })
}

// survivors returns what stays below the removals.
func (p *planner) survivors(removals []Removal) (survivors []backup) {
	untagged, seen := map[string]bool{}, maps.Clone(p.going.Manifests)
	for _, r := range removals {
		untagged[r.Link.Tag] = true
	}
	var add func(n *graph.Node, subjectIsHeld bool)
	add = func(n *graph.Node, subjectIsHeld bool) {
		if seen[n.Digest] {
			return
		}
		seen[n.Digest] = true
		tags := slices.DeleteFunc(p.holders.TagsOf(n.Digest), func(tag string) bool { return untagged[tag] })
		isHeld := subjectIsHeld || p.holders.Why(n.Digest, p.going) != ""
		survivors = append(survivors, backup{n.Manifest, tags, !isHeld})
		for _, a := range n.Attachments {
			add(a.Node, isHeld)
		}
	}
	for _, r := range removals {
		add(r.Node, true)
		for _, a := range r.Attachments {
			add(a.Node, false)
		}
	}
	return survivors
}
