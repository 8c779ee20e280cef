package transfer

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
)

// run is one plan on its way to the target.
type run struct {
	*Copier
	*Plan

	mu   sync.Mutex
	sent map[digest.Digest]bool
	// taken holds the new tags that another writer has set meanwhile.
	taken map[string]bool
}

func (c *Copier) newRun(plan *Plan) *run {
	r := &run{Copier: c, Plan: plan, sent: map[digest.Digest]bool{}, taken: map[string]bool{}}
	for _, m := range plan.Manifests {
		r.sent[m.Digest] = true
	}
	return r
}

// Apply carries a plan out and commits it. Tags move last, so that each leads to content that is whole.
func (c *Copier) Apply(ctx context.Context, plan *Plan) ([]Result, error) {
	r := c.newRun(plan)
	r.announcePlan()
	for _, step := range []parallel.Job{r.putMarksAndBlobs, r.putManifests, r.listReferrers, r.moveTags, r.commit} {
		if err := step(ctx); err != nil {
			return nil, err
		}
	}
	return plan.results(r.sent, r.taken), nil
}

// Estimate returns what Apply would return. It asks the target which blobs it has, and writes nothing.
func (c *Copier) Estimate(ctx context.Context, plan *Plan) ([]Result, error) {
	r := c.newRun(plan)
	if err := r.eachBlob(ctx, r.lookForBlob); err != nil {
		return nil, err
	}
	return plan.results(r.sent, nil), nil
}

func (r *run) announcePlan() {
	for _, desc := range r.Present {
		r.opts.Progress.Report(desc, progress.Exists)
	}
	for _, m := range r.Manifests {
		r.opts.Progress.Report(oci.Plain(m.Descriptor), progress.Queued)
	}
	for _, blob := range r.Blobs {
		if !blob.Expected {
			r.opts.Progress.Report(blob.Descriptor, progress.Queued)
		}
	}
}

func (r *run) putMarksAndBlobs(ctx context.Context) error {
	return parallel.All(ctx, func(ctx context.Context) error {
		return parallel.Each(ctx, r.Marks, func(ctx context.Context, subject digest.Digest) error { return r.split.PutMark(ctx, subject) })
	}, func(ctx context.Context) error { return r.eachBlob(ctx, r.putBlob) })
}

// eachBlob calls send for the blobs that the target may lack and that the source is meant to have.
func (r *run) eachBlob(ctx context.Context, send func(context.Context, Blob, progress.Func) error) error {
	return parallel.Each(ctx, r.Blobs, func(ctx context.Context, blob Blob) error {
		report := r.reporter(blob)
		r.Copier.mu.Lock()
		done := r.done.blobs[place{blob.Digest, blob.Side}]
		r.Copier.mu.Unlock()
		switch {
		case done:
			report.Report(blob.Descriptor, progress.Exists)
		case store.LeaveOutForeign(ctx, r.from, blob.Descriptor):
			report.Report(blob.Descriptor, progress.Skipped)
		default:
			if err := send(ctx, blob, report); err != nil {
				return fmt.Errorf("blob %s: %w", blob.Digest, err)
			}
		}
		return nil
	})
}

// reporter records how a blob ends, and passes its events on. It says nothing of an expected blob that is there.
func (r *run) reporter(blob Blob) progress.Func {
	return func(e progress.Event) {
		if e.Stage >= progress.Done {
			r.Copier.mu.Lock()
			r.done.blobs[place{blob.Digest, blob.Side}] = true
			r.Copier.mu.Unlock()
		}
		if e.Stage == progress.Done {
			r.mu.Lock()
			r.sent[blob.Digest] = true
			r.mu.Unlock()
		}
		if r.opts.Progress != nil && (!blob.Expected || e.Stage != progress.Exists) {
			r.opts.Progress(e)
		}
	}
}

func (r *run) putBlob(ctx context.Context, planned Blob, report progress.Func) error {
	to, blob := r.to[planned.Side], store.BlobIn(r.from, planned.Descriptor)
	blob.Progress = report
	if r.opts.Mounts != nil && planned.Side == Images {
		// The first repository to need the blob uploads it. The others wait for that, and mount it.
		var uploaded bool
		first, err := r.opts.Mounts.first.Get(blob.Digest, func() (store.BlobReader, error) {
			_, err := to.PutBlob(ctx, blob)
			uploaded = true
			return to, err
		})
		if uploaded {
			return err
		}
		blob.MountFrom = first
	}
	_, err := to.PutBlob(ctx, blob)
	return err
}

func (r *run) lookForBlob(ctx context.Context, blob Blob, report progress.Func) error {
	if to := r.to[blob.Side]; to != nil {
		if _, err := to.StatBlob(ctx, blob.Digest); !fault.NotFound.Matches(err) {
			return err
		}
	}
	report.Report(blob.Descriptor, progress.Done)
	return nil
}

// inRounds does all steps of one round at once, and the rounds one after another.
func inRounds[T any](ctx context.Context, steps []T, roundOf func(T) int, do func(context.Context, T) error) error {
	for round, left := 0, len(steps); left > 0; round++ {
		due := slices.DeleteFunc(slices.Clone(steps), func(step T) bool { return roundOf(step) != round })
		if err := parallel.Each(ctx, due, do); err != nil {
			return err
		}
		left -= len(due)
	}
	return nil
}

func (r *run) putManifests(ctx context.Context) error {
	report, titles := r.opts.Progress, make(map[digest.Digest]string, len(r.Blobs))
	for _, blob := range r.Blobs {
		titles[blob.Digest] = oci.Title(blob.Descriptor)
	}
	return inRounds(ctx, r.Manifests, func(m Manifest) int { return m.Round }, func(ctx context.Context, m Manifest) error {
		report.Report(oci.Plain(m.Descriptor), progress.Started)
		if err := r.to[m.Side].PutManifest(ctx, m.Manifest, ""); err != nil {
			return fmt.Errorf("manifest %s (%s): %w", m.Digest, m.MediaType, err)
		}
		// As oras does, report a file as skipped if its content went under another name.
		for _, blob := range m.Blobs() {
			if titles[blob.Digest] != oci.Title(blob) {
				report.Report(blob, progress.Skipped)
			}
		}
		report.Report(oci.Plain(m.Descriptor), progress.Done)
		return nil
	})
}

func (r *run) listReferrers(ctx context.Context) error {
	changes := [2]store.Changes{{}, {}}
	for _, m := range r.Listings {
		changes[m.Side].Add(m.Manifest)
	}
	return parallel.Each(ctx, []Side{Images, ReferrersRepo}, func(ctx context.Context, side Side) error {
		if len(changes[side]) == 0 {
			return nil
		}
		return r.to[side].UpdateReferrers(ctx, changes[side])
	})
}

func (r *run) moveTags(ctx context.Context) error {
	return inRounds(ctx, r.Tags, func(move TagMove) int { return move.Round }, func(ctx context.Context, planned TagMove) error {
		move, err := r.recheck(ctx, planned)
		if move == nil {
			return err
		}
		if err := store.PutTags(ctx, r.to[move.Side], move.To, []string{move.Tag}); err != nil {
			return err
		}
		move.announce()
		return nil
	})
}

// recheck looks again at a tag where another writer's change must not be lost, since
// the copy may have taken long. It returns the move that is due now, or nil.
func (r *run) recheck(ctx context.Context, move TagMove) (*TagMove, error) {
	if move.source == nil && (!r.opts.NoClobber || move.From != "") {
		return &move, nil
	}
	current, err := taggedNow(ctx, r.to[move.Side], move.Tag)
	switch {
	case err != nil:
		return nil, err
	case current == move.From:
		return &move, nil
	case move.source != nil:
		return r.moveAttachmentTag(ctx, move, current)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.taken[move.Tag] = current != move.To.Digest
	return nil, nil
}

func (r *run) commit(ctx context.Context) error {
	if len(r.sent)+len(r.Marks)+len(r.Listings)+len(r.Tags) == 0 {
		return nil
	}
	if r.split != nil {
		if err := r.to[ReferrersRepo].Commit(ctx); err != nil {
			return err
		}
	}
	return r.to[Images].Commit(ctx)
}
