package transfer

import (
	"context"
	"slices"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// gap is what the target lacks of one manifest.
type gap struct {
	missing, unlisted bool
	// foundByOwnTag says that being unlisted does not count as a difference.
	foundByOwnTag bool
}

// compare asks the target about the shares, and writes the plan.
func (p *planner) compare(ctx context.Context, shares []*share) (*Plan, error) {
	var manifests []placement
	var tags []wantedTag
	var subjects []*graph.Node
	for _, s := range shares {
		manifests, tags, subjects = append(manifests, s.manifests...), append(tags, s.wantedTags...), append(subjects, s.marked...)
	}
	var gaps map[placement]gap
	var moves map[wantedTag]*TagMove
	var marked map[*graph.Node]bool
	err := parallel.All(ctx, func(ctx context.Context) (err error) {
		manifests, gaps, err = askEach(ctx, manifests, p.gapOf)
		return err
	}, func(ctx context.Context) (err error) {
		tags, moves, err = askEach(ctx, tags, p.moveFor)
		return err
	}, func(ctx context.Context) (err error) {
		subjects, marked, err = askEach(ctx, subjects, func(ctx context.Context, n *graph.Node) (bool, error) { return p.split.HasMark(ctx, n.Digest) })
		return err
	})
	if err != nil {
		return nil, err
	}

	plan := &Plan{LeftOut: p.leftOut}
	for _, n := range subjects {
		if !marked[n] {
			plan.Marks = append(plan.Marks, n.Digest)
		}
	}
	p.planContent(plan, manifests, gaps)
	planTags(plan, tags, moves)
	for _, s := range shares {
		plan.Roots = append(plan.Roots, p.planRoot(s, gaps, moves, marked))
	}
	return plan, nil
}

// askEach asks once about each distinct key. It returns those keys in their order, and the answers.
func askEach[K comparable, V any](ctx context.Context, keys []K, ask func(context.Context, K) (V, error)) ([]K, map[K]V, error) {
	answers := make(map[K]V, len(keys))
	keys = slices.DeleteFunc(keys, func(key K) bool {
		_, repeated := answers[key]
		answers[key] = *new(V)
		return repeated
	})
	values, err := parallel.Map(ctx, keys, ask)
	for i, key := range keys {
		answers[key] = values[i]
	}
	return keys, answers, err
}

func (p *planner) gapOf(ctx context.Context, at placement) (gap, error) {
	if at.Manifest == nil {
		return gap{}, nil // it was not read because the target has it
	}
	t, subject := p.targets[at.side], at.Manifest.Subject
	has, err := t.has(ctx, at.Digest)
	switch {
	case err != nil:
		return gap{}, err
	case !has || p.opts.Scrutiny == Rewrite:
		return gap{missing: true, unlisted: subject != nil}, nil
	case subject == nil:
		return gap{}, nil
	}
	listed, err := t.lists(ctx, subject.Digest, at.Digest)
	return gap{unlisted: !listed, foundByOwnTag: p.opts.OwnTagsSuffice && t.store.ListingState(at.Digest) == store.LacksEntry}, err
}

// blobsToSend returns the blobs that a manifest may need in the target.
func (p *planner) blobsToSend(at placement, g gap) []oci.Descriptor {
	if at.Manifest == nil || !g.missing && p.opts.Scrutiny < CheckBlobs {
		return nil
	}
	return at.Manifest.Blobs()
}

func (p *planner) planContent(plan *Plan, manifests []placement, gaps map[placement]gap) {
	roundOf := rounds(func(at placement) bool { return gaps[at].missing }, true)
	var needed, expected []Blob
	for _, at := range manifests {
		g := gaps[at]
		for _, desc := range p.blobsToSend(at, g) {
			if g.missing {
				needed = append(needed, Blob{Descriptor: desc, Side: at.side})
			} else {
				expected = append(expected, Blob{Descriptor: desc, Side: at.side, Expected: true})
			}
		}
		if g.missing {
			plan.Manifests = append(plan.Manifests, Manifest{at.Manifest, at.side, roundOf(at)})
		} else {
			plan.Present = append(plan.Present, oci.Plain(at.Descriptor))
		}
		if g.unlisted {
			plan.Listings = append(plan.Listings, Manifest{Manifest: at.Manifest, Side: at.side})
		}
	}
	planned := map[place]bool{}
	for _, blob := range append(needed, expected...) {
		if at := (place{blob.Digest, blob.Side}); !planned[at] {
			planned[at] = true
			plan.Blobs = append(plan.Blobs, blob)
		}
	}
}

func planTags(plan *Plan, tags []wantedTag, moves map[wantedTag]*TagMove) {
	tags = slices.DeleteFunc(tags, func(w wantedTag) bool { return moves[w] == nil })
	moved := map[placement]bool{}
	for _, w := range tags {
		moved[w.placement] = true
	}
	// distribution 2.8 can refuse an index while one of its children is being put again under a tag.
	roundOf := rounds(func(at placement) bool { return moved[at] }, false)
	for _, w := range tags {
		move := *moves[w]
		if move.link.Tie() != attachment.ByTag {
			move.Round = 1 + roundOf(w.placement)
		}
		plan.Tags = append(plan.Tags, move)
	}
}

// rounds returns a function that counts, along the longest path, the writes that have to come before a manifest's own.
func rounds(isWritten func(placement) bool, afterSubject bool) func(placement) int {
	known := map[placement]int{}
	var roundOf func(placement) int
	roundOf = func(at placement) int {
		if round, ok := known[at]; ok {
			return round
		}
		round, before := 0, at.Children
		if afterSubject && at.Subject != nil {
			before = append(slices.Clip(before), at.Subject)
		}
		for _, n := range before {
			earlier := placement{n, at.side}
			if isWritten(earlier) {
				round = max(round, roundOf(earlier)+1)
			} else {
				round = max(round, roundOf(earlier))
			}
		}
		known[at] = round
		return round
	}
	return roundOf
}

func (p *planner) planRoot(s *share, gaps map[placement]gap, moves map[wantedTag]*TagMove, marked map[*graph.Node]bool) RootPlan {
	root := RootPlan{Attachments: s.attachments, Kept: s.kept}
	for _, at := range s.manifests {
		g := gaps[at]
		if g.missing {
			root.Content = append(root.Content, oci.Plain(at.Descriptor))
		}
		root.Content = append(root.Content, p.blobsToSend(at, g)...)
		if g.unlisted && !g.foundByOwnTag {
			root.Links++
		}
	}
	for _, n := range s.marked {
		if !marked[n] {
			root.Links++
		}
	}
	for _, w := range s.wantedTags {
		move := moves[w]
		if move == nil {
			continue
		}
		root.Links++
		switch {
		case move.link.Tie() == attachment.ByTag, move.From == w.Digest:
		case move.From == "":
			root.Created = append(root.Created, w.tag)
		default:
			root.Moved = append(root.Moved, w.tag)
		}
	}
	return root
}
