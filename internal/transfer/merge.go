package transfer

import (
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
)

// merge joins the plans of single roots. A step that several of them need is there once.
func merge(parts []parallel.Outcome[*Plan]) *Plan {
	plan := &Plan{}
	marks, blobs, tags := map[digest.Digest]int{}, map[place]int{}, map[taggedPlace]int{}
	manifests, listings := map[place]int{}, map[place]int{}
	for root, outcome := range parts {
		if outcome.Err != nil {
			plan.Roots = append(plan.Roots, RootPlan{Err: outcome.Err})
			continue
		}
		part := outcome.Value
		plan.Roots = append(plan.Roots, part.Roots...)
		plan.Present, plan.LeftOut = append(plan.Present, part.Present...), append(plan.LeftOut, part.LeftOut...)
		for _, mark := range part.Marks {
			need(&plan.Marks, marks, mark.Subject, mark, root)
		}
		for _, blob := range part.Blobs {
			merged := need(&plan.Blobs, blobs, place{blob.Digest, blob.Side}, blob, root)
			merged.Expected = merged.Expected && blob.Expected
		}
		for _, m := range part.Manifests {
			need(&plan.Manifests, manifests, m.place(), m, root)
		}
		for _, m := range part.Listings {
			need(&plan.Listings, listings, m.place(), m, root)
		}
		for _, move := range part.Tags {
			merged := need(&plan.Tags, tags, taggedPlace{move.place(), move.Tag}, move, root)
			merged.depth = max(merged.depth, move.depth)
		}
	}
	plan.Present = oci.Unique(plan.Present)
	plan.orderManifests()
	plan.orderTags()
	return plan
}

// stepOf is a pointer to any kind of step.
type stepOf[S any] interface {
	*S
	step() *Step
}

// need notes that a root needs a step. It adds the step unless positions has one for its key, and returns the one in the list.
func need[K comparable, S any, P stepOf[S]](steps *[]S, positions map[K]int, key K, step S, root int) P {
	if _, known := positions[key]; !known {
		positions[key], *steps = len(*steps), append(*steps, step)
	}
	merged := P(&(*steps)[positions[key]])
	merged.step().NeededBy = slices.Compact(append(merged.step().NeededBy, root))
	return merged
}

func (m Manifest) place() place { return place{m.Digest, m.Side} }
func (m TagMove) place() place  { return place{m.To.Digest, m.Side} }

func (p *Plan) orderManifests() {
	before := map[place][]oci.Descriptor{}
	for _, m := range p.Manifests {
		before[m.place()] = m.Children
		if m.Subject != nil {
			before[m.place()] = append(slices.Clip(m.Children), *m.Subject)
		}
	}
	roundOf := rounds(before)
	for i, m := range p.Manifests {
		p.Manifests[i].Round = roundOf(m.place())
	}
}

func (p *Plan) orderTags() {
	// distribution 2.8 can refuse an index while one of its children is being put again under a tag.
	before, deepest := map[place][]oci.Descriptor{}, 0
	for _, move := range p.Tags {
		if move.isAttachment() {
			deepest = max(deepest, move.depth)
		} else {
			before[move.place()] = move.To.Children
		}
	}
	roundOf := rounds(before)
	for i, move := range p.Tags {
		if move.isAttachment() {
			p.Tags[i].Round = deepest - move.depth
		} else {
			p.Tags[i].Round = deepest + roundOf(move.place())
		}
	}
}

// rounds returns a function that counts, along the longest path, the writes that have to come before
// a manifest's own. before has a key for each manifest that is written, with those that it has to wait for.
func rounds(before map[place][]oci.Descriptor) func(place) int {
	known := map[place]int{}
	var roundOf func(place) int
	roundOf = func(at place) int {
		if round, ok := known[at]; ok {
			return round
		}
		round := 0
		for _, desc := range before[at] {
			earlier := place{desc.Digest, at.side}
			if _, isWritten := before[earlier]; isWritten {
				round = max(round, roundOf(earlier)+1)
			}
		}
		known[at] = round
		return round
	}
	return roundOf
}
