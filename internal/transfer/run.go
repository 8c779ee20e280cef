package transfer

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/parallel"
)

// run is one plan on its way to the target. A step that fails takes down the roots that need it,
// and a step that no root needs any more is left out. So each step comes after all that it depends on.
type run struct {
	*Copier
	*Plan
	// abort ends the steps that are under way.
	abort func()

	mu sync.Mutex
	// failures has an entry for each root, which is nil while the root is alive.
	failures []error
	sent     map[digest.Digest]bool
	// taken holds the new tags that another writer has set meanwhile.
	taken map[string]bool
}

// newRun also returns the context for the steps that can be cut short. It ends when no root needs them.
func (c *Copier) newRun(ctx context.Context, plan *Plan) (*run, context.Context) {
	r := &run{Copier: c, Plan: plan, sent: map[digest.Digest]bool{}, taken: map[string]bool{}}
	for _, root := range plan.Roots {
		r.failures = append(r.failures, root.Err)
	}
	ctx, r.abort = c.untilGivenUp(ctx)
	return r, ctx
}

// runSteps does all steps of one round at once, and the rounds one after another.
func runSteps[S any, P stepOf[S]](ctx context.Context, r *run, steps []S, do func(context.Context, S) error) {
	byRound := map[int][]P{}
	for i := range steps {
		step := P(&steps[i])
		byRound[step.step().Round] = append(byRound[step.step().Round], step)
	}
	for _, round := range slices.Sorted(maps.Keys(byRound)) {
		parallel.Every(byRound[round], func(step P) {
			if r.isNeeded(*step.step()) {
				r.fail(ctx, *step.step(), r.unlessStopped(ctx, func() error { return do(ctx, *step) }))
			}
		})
	}
}

// unlessStopped calls do, or returns why nothing more is begun.
func (r *run) unlessStopped(ctx context.Context, do func() error) error {
	if err := cmp.Or(context.Cause(r.givenUp), ctx.Err()); err != nil {
		return err
	}
	return do()
}

func (r *run) isAlive(root int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.failures[root] == nil
}

func (r *run) isNeeded(step Step) bool { return slices.ContainsFunc(step.NeededBy, r.isAlive) }

// fail takes down the roots that need a step, unless err is nil. A root keeps its first failure.
func (r *run) fail(ctx context.Context, step Step, err error) {
	if err == nil {
		return
	}
	for _, root := range step.NeededBy {
		if !r.isAlive(root) {
			continue
		}
		failure := r.failure(ctx, err)
		r.mu.Lock()
		r.failures[root] = cmp.Or(r.failures[root], failure)
		r.mu.Unlock()
	}
	if !slices.ContainsFunc(parallel.Indexes(len(r.Roots)), r.isAlive) {
		r.abort()
	}
}

// wrote notes that the target has taken something: the content d, unless that is empty.
func (r *run) wrote(d digest.Digest) {
	if r.opts.Outage != nil {
		r.opts.Outage.Wrote()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sent[d] = true
}

// results adds up each root's share of what was sent. No step may be under way.
func (r *run) results() []Result {
	results := make([]Result, len(r.Roots))
	var arrived, failed []int
	for i, root := range r.Roots {
		result := Result{Err: r.failures[i], Attachments: root.Attachments, Changes: root.Links, IsNew: root.IsNew, Moved: root.Moved, Kept: slices.Clone(root.Kept)}
		for _, tag := range root.Created {
			if r.taken[tag] {
				result.Kept = append(result.Kept, tag)
			} else {
				result.Created = append(result.Created, tag)
			}
		}
		results[i] = result
		if result.Err == nil {
			arrived = append(arrived, i)
		} else {
			failed = append(failed, i)
		}
	}
	counted := map[digest.Digest]bool{}
	for _, i := range append(arrived, failed...) {
		for _, desc := range r.Roots[i].Content {
			if r.sent[desc.Digest] {
				results[i].Changes++
			}
			if r.sent[desc.Digest] && !counted[desc.Digest] {
				counted[desc.Digest] = true
				results[i].Bytes += desc.Size
			}
		}
	}
	return results
}
