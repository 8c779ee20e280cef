package mirror

import (
	"context"
	"errors"
	"slices"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/transfer"
)

// pickPlatforms narrows the roots to the wanted platforms, and finishes those that have none of them.
func (p *pairRun) pickPlatforms(ctx context.Context, roots []transfer.Root) ([]transfer.Root, error) {
	if len(p.Platforms) == 0 {
		return roots, nil
	}
	var picks parallel.Once[digest.Digest, graph.Root]
	picked, err := parallel.Map(ctx, roots, func(ctx context.Context, root transfer.Root) (transfer.Root, error) {
		if root.MediaType == "" {
			return root, nil // a subject that is gone
		}
		pick, err := picks.Get(root.Digest, func() (graph.Root, error) {
			pick, err := graph.ResolveRoot(ctx, p.from, string(root.Digest), graph.Pick{Platforms: p.Platforms, AnyOf: true})
			if errors.Is(err, graph.ErrNoPlatform) {
				return graph.Root{}, nil
			}
			return pick, err
		})
		switch {
		case err != nil:
			return transfer.Root{}, p.fail(ctx, root, err)
		case pick.Digest == "" && len(root.Tags) > 0:
			result := p.result(root)
			result.Status = Skipped
			p.finish(result)
		case pick.Digest != "" && pick.Digest != root.Digest && !p.ExcludeReferrers:
			p.narrowingNotice.Do(func() {
				logrus.Info("with --platform, a tag points to one platform or to a new index. What is attached to the original index does not come along. " +
					"With a single platform, neither do build attestations and SOCI indexes")
			})
		}
		root.Root, root.InIndex = pick, nil // the notice has covered those
		return root, ctx.Err()
	})
	return slices.DeleteFunc(picked, isDropped), err
}

// hasGate reports whether a root has to pass anything before it is copied.
func (p *pairRun) hasGate() bool { return len(p.Gate.Require) > 0 || p.Verifier != nil }

// admit returns the roots that pass the gate, and finishes the others.
func (p *pairRun) admit(ctx context.Context, view *graph.View, roots []transfer.Root) ([]transfer.Root, error) {
	if !p.hasGate() {
		return roots, nil
	}
	admitted, err := parallel.Map(ctx, roots, func(ctx context.Context, root transfer.Root) (transfer.Root, error) {
		err := p.Gate.Judge(ctx, view, root.Root, p.Selector)
		if err == nil {
			err = p.Verifier.Verify(ctx, p.Source.At(root.Named()))
		}
		switch {
		case err == nil:
			return root, nil
		case !fault.Check.Matches(err) && !fault.Usage.Matches(err) || ctx.Err() != nil:
			return transfer.Root{}, p.fail(ctx, root, err)
		case len(root.Tags) == 0:
			// Nobody has asked for it by name, and an old image without a tag must not fail every run.
			logrus.Infof("leaving out %s, which has no tag and does not pass the gate", p.Source.At(root.Digest))
		default:
			result := p.result(root).failed(err)
			result.Refused = true
			p.finish(result)
		}
		return transfer.Root{}, nil
	})
	return slices.DeleteFunc(admitted, isDropped), err
}
