package transfer

import (
	"context"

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

// compare asks the target about the share, and writes its plan.
func (s *share) compare(ctx context.Context) (*Plan, error) {
	var gaps []gap
	var moves []*TagMove
	var hasMark []bool
	err := parallel.All(ctx, func(ctx context.Context) (err error) {
		gaps, err = parallel.Map(ctx, s.manifests, s.gapOf)
		return err
	}, func(ctx context.Context) (err error) {
		moves, err = parallel.Map(ctx, s.wantedTags, s.moveFor)
		return err
	}, func(ctx context.Context) (err error) {
		hasMark, err = parallel.Map(ctx, s.marked, s.hasMark)
		return err
	})
	if err != nil {
		return nil, err
	}

	plan := &Plan{LeftOut: s.omissions(), Roots: []RootPlan{{Attachments: s.attachments, Kept: s.kept, seen: s.seen}}}
	for i, subject := range s.marked {
		if !hasMark[i] {
			plan.Marks = append(plan.Marks, Mark{Subject: subject.Digest})
			plan.Roots[0].Links++
		}
	}
	for i, at := range s.manifests {
		s.planManifest(plan, at, gaps[i])
		if gaps[i].missing && at.Digest == s.roots[0].Digest && s.opts.Scrutiny != Rewrite {
			plan.Roots[0].IsNew = true
		}
	}
	for i, wanted := range s.wantedTags {
		if moves[i] != nil {
			planMove(plan, wanted, *moves[i])
		}
	}
	return plan, nil
}

func (p *planner) hasMark(ctx context.Context, subject *graph.Node) (bool, error) {
	return p.marks.Settle(ctx, subject.Digest, func() (bool, error) { return p.split.HasMark(ctx, subject.Digest) })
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

// planManifest adds the steps that close a gap to the plan of one root.
func (p *planner) planManifest(plan *Plan, at placement, g gap) {
	root, step := &plan.Roots[0], Manifest{Manifest: at.Manifest, Side: at.side}
	if g.missing {
		plan.Manifests, root.Content = append(plan.Manifests, step), append(root.Content, oci.Plain(at.Descriptor))
	} else {
		plan.Present = append(plan.Present, oci.Plain(at.Descriptor))
	}
	if g.missing || p.opts.Scrutiny >= CheckBlobs {
		for _, desc := range at.Manifest.Blobs() {
			plan.Blobs, root.Content = append(plan.Blobs, Blob{Descriptor: desc, Side: at.side, Expected: !g.missing}), append(root.Content, desc)
		}
	}
	if g.unlisted {
		plan.Listings = append(plan.Listings, step)
	}
	if g.unlisted && !g.foundByOwnTag {
		root.Links++
	}
}

// planMove adds a move to the plan of one root.
func planMove(plan *Plan, wanted wantedTag, move TagMove) {
	move.depth = wanted.depth
	plan.Tags = append(plan.Tags, move)
	root := &plan.Roots[0]
	root.Links++
	switch {
	case move.isAttachment(), move.From == wanted.Digest:
	case move.From == "":
		root.Created = append(root.Created, move.Tag)
	default:
		root.Moved = append(root.Moved, move.Tag)
	}
}
