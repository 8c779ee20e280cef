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
	// withChildren makes the children of an index due with it. withoutAttachments leaves attachments alone.
	withChildren, withoutAttachments bool
	// lost holds the subjects that are known to be gone for good, and so hold no referrer.
	lost map[digest.Digest]bool
	// found holds the subjects that were gone, and have been found since, here or in another repository.
	found map[digest.Digest]bool
}

func newPlanner(holders *held.Holders) *planner {
	return &planner{holders: holders, named: map[digest.Digest]bool{}, found: map[digest.Digest]bool{}, going: held.Going{Manifests: map[digest.Digest]bool{}}}
}

// name takes a manifest whatever holds it, and proposes what is below it.
func (p *planner) name(n *graph.Node) {
	p.named[n.Digest], p.going.Manifests[n.Digest] = true, true
	p.claims = append(p.claims, Removal{Attachment: graph.Attachment{Node: n}, Reason: "named", isNamed: true})
	p.proposeBelow(n)
}

// propose takes a and all that is attached to it, as far as nothing holds them.
func (p *planner) propose(a graph.Attachment, reason string, with digest.Digest) {
	p.claim(Removal{Attachment: a, Reason: reason, with: with})
}

// proposeUnheld is propose for a manifest that loses a tag, or an index that lists it.
func (p *planner) proposeUnheld(n *graph.Node, reason string, index digest.Digest) {
	p.claim(Removal{Attachment: graph.Attachment{Node: n}, Reason: reason, with: index, unheld: true})
}

func (p *planner) claim(r Removal) {
	p.claims = append(p.claims, r)
	if !p.going.Manifests[r.Digest] {
		p.going.Manifests[r.Digest] = true
		p.proposeBelow(r.Node)
	}
}

func (p *planner) proposeBelow(n *graph.Node) {
	if n.Manifest != nil {
		p.holders.Note(n.Manifest)
	}
	for _, child := range n.Children {
		if p.withChildren && child.Manifest != nil {
			p.proposeUnheld(child, "listed by "+oci.Short(n.Digest), n.Digest)
		}
	}
	if p.withoutAttachments {
		return
	}
	for _, a := range n.Attachments {
		p.propose(a, "attached to "+oci.Short(n.Digest), n.Digest)
	}
}

// standing returns the claims whose subject or index still goes.
func (p *planner) standing() []Removal {
	return slices.DeleteFunc(slices.Clone(p.claims), func(c Removal) bool { return !p.stands(c) })
}

func (p *planner) stands(c Removal) bool {
	return (c.with == "" || p.going.Manifests[c.with]) && (c.orphanOf == "" || !p.isBack(c.orphanOf))
}

// isBack reports whether a subject that was gone is in use again.
func (p *planner) isBack(subject digest.Digest) bool {
	return p.found[subject] || p.holders.Why(subject, p.going) != ""
}

// protect makes a manifest stay, even if the user has named it.
func (p *planner) protect(d digest.Digest, reason string) {
	delete(p.named, d)
	p.holders.Protected[d] = reason
}

// holder says what holds the manifest of a claim.
func (p *planner) holder(c Removal, going held.Going) string {
	// Under a tag or in an index, it may be a referrer of something else as well.
	mayReferElsewhere := c.unheld || c.Link.Tie() != attachment.BySubject
	if subject := c.RefersTo(); mayReferElsewhere && subject != nil && !p.going.Manifests[subject.Digest] && (!p.lost[subject.Digest] || p.isBack(subject.Digest)) {
		return "it refers to " + oci.Short(subject.Digest)
	}
	return p.holders.Why(c.Digest, going)
}

// spare takes what is held out of going. What stays holds more, so it repeats until nothing changes.
func (p *planner) spare() (reasons map[digest.Digest]string) {
	reasons = map[digest.Digest]string{}
	for {
		claims := p.standing()
		going := held.Going{Manifests: maps.Clone(p.going.Manifests), Tags: map[string]bool{}}
		if !p.withChildren { // so an index that the user named still holds its children
			maps.DeleteFunc(going.Manifests, func(d digest.Digest, _ bool) bool { return p.named[d] })
		}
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
	plan, planned := &Plan{planner: p, staleEntries: store.Changes{}}, map[string]bool{}
	// What the user named needs no proof.
	if len(p.going.Manifests) > len(p.named) {
		if err := p.holders.Doubt(p.going); err != nil {
			return nil, err
		}
		plan.tags = append([]store.Tag{}, p.holders.Tags...)
	}
	for _, r := range p.standing() {
		goes := p.going.Manifests[r.Digest]
		r.OnlyTag = !goes && r.Link.Tag != "" && p.holders.Protected[r.Digest] == ""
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
		if !r.OnlyTag {
			removals[i].height = heightOf(r.Digest)
		}
	}
	slices.SortStableFunc(removals, func(a, b Removal) int { return a.height - b.height })
}

// survivors returns what stays below the removals.
func (p *planner) survivors(removals []Removal) []store.Backup {
	b := backups{planner: p, seen: map[digest.Digest]bool{}, untagged: map[string]bool{}}
	for _, r := range removals {
		b.untagged[r.Link.Tag] = true
	}
	for _, r := range removals {
		if r.OnlyTag {
			b.add(r.Node, true)
		}
		for _, a := range r.Attachments {
			b.add(a.Node, false)
		}
		for _, child := range r.Children {
			if child.Manifest != nil && !r.OnlyTag {
				b.add(child, false)
			}
		}
	}
	return b.list
}

// backups gathers the manifests that stay, each once.
type backups struct {
	*planner
	list []store.Backup
	seen map[digest.Digest]bool
	// untagged holds the tags of attachments that go.
	untagged map[string]bool
}

func (b *backups) add(n *graph.Node, subjectIsHeld bool) {
	if b.seen[n.Digest] || b.going.Manifests[n.Digest] {
		return
	}
	b.seen[n.Digest] = true
	tags := slices.DeleteFunc(b.holders.TagsOf(n.Digest), func(tag string) bool { return b.untagged[tag] })
	isHeld := subjectIsHeld || b.holders.Why(n.Digest, b.going) != ""
	b.list = append(b.list, store.Backup{Manifest: n.Manifest, Tags: tags, Optional: !isHeld})
	for _, a := range n.Attachments {
		b.add(a.Node, isHeld)
	}
}
