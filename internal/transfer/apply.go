package transfer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/budget"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
)

// Apply carries a plan out, commits it, and returns a result for each root.
// Tags move last, so that each leads to content that is whole.
func (c *Copier) Apply(ctx context.Context, plan *Plan) []Result {
	r, sending := c.newRun(ctx, plan)
	defer r.abort()
	r.announcePlan()
	var marking sync.WaitGroup
	marking.Go(func() { runSteps(sending, r, r.Marks, r.putMark) })
	r.eachBlob(sending, r.putBlob)
	marking.Wait()
	r.putManifests(sending)
	parallel.Every([]Side{Images, ReferrersRepo}, func(side Side) { r.listReferrers(sending, side) })
	r.moveTagsAndCommit(ctx)
	return r.results()
}

// Estimate returns what Apply would return. It asks the target which blobs it has, and writes nothing.
func (c *Copier) Estimate(ctx context.Context, plan *Plan) []Result {
	r, asking := c.newRun(ctx, plan)
	defer r.abort()
	r.eachBlob(asking, r.lookForBlob)
	for _, m := range plan.Manifests {
		r.sent[m.Digest] = r.isNeeded(m.Step)
	}
	return r.results()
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

func (r *run) putMark(ctx context.Context, mark Mark) error {
	return r.split.PutMark(ctx, mark.Subject)
}

// eachBlob calls send for the blobs that the target may lack and that the source is meant to have.
func (r *run) eachBlob(ctx context.Context, send func(context.Context, Blob, progress.Func) error) {
	runSteps(ctx, r, r.Blobs, func(ctx context.Context, blob Blob) error {
		report := r.reporter(blob)
		r.Copier.mu.Lock()
		done := r.blobs[place{blob.Digest, blob.Side}]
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
			r.blobs[place{blob.Digest, blob.Side}] = true
			r.Copier.mu.Unlock()
		}
		if e.Stage == progress.Done {
			r.wrote(blob.Digest)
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
	if err := checkLocally(ctx, store.BlobIn(r.from, blob.Descriptor)); err != nil {
		return err
	}
	report.Report(blob.Descriptor, progress.Done)
	return nil
}

// checkLocally fails if the source is a layout that cannot give the blob. A registry is not asked, as that would double the requests of a dry run.
func checkLocally(ctx context.Context, blob store.Blob) error {
	if borrower, ok := blob.Origin.(store.Borrower); ok {
		return borrower.CheckLoan(ctx, blob.Digest)
	}
	if _, isLayout := blob.Origin.(store.Entries); !isLayout {
		return nil
	}
	defer budget.From(ctx).Read()()
	content, err := blob.Open(ctx, 0, blob.Size)
	if err != nil {
		return err
	}
	return content.Close()
}

func (r *run) putManifests(ctx context.Context) {
	report, titles := r.opts.Progress, make(map[digest.Digest]string, len(r.Blobs))
	for _, blob := range r.Blobs {
		titles[blob.Digest] = oci.Title(blob.Descriptor)
	}
	runSteps(ctx, r, r.Manifests, func(ctx context.Context, m Manifest) error {
		report.Report(oci.Plain(m.Descriptor), progress.Started)
		if err := r.to[m.Side].PutManifest(ctx, m.Manifest, ""); err != nil {
			return fmt.Errorf("manifest %s (%s): %w", m.Digest, m.MediaType, err)
		}
		r.wrote(m.Digest)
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

// listReferrers updates all subjects of a side in one call, so that their waits overlap.
func (r *run) listReferrers(ctx context.Context, side Side) {
	due := slices.DeleteFunc(slices.Clone(r.Listings), func(m Manifest) bool { return m.Side != side || !r.isNeeded(m.Step) })
	if len(due) == 0 {
		return
	}
	changes := store.Changes{}
	for _, m := range due {
		changes.Add(m.Manifest)
	}
	err := r.unlessStopped(ctx, func() error { return r.to[side].UpdateReferrers(ctx, changes) })
	failed, bySubject := errors.AsType[store.FailedSubjects](err)
	for _, m := range due {
		if bySubject {
			err = failed[m.Subject.Digest]
		}
		r.fail(ctx, m.Step, err)
	}
}

// commit is a last step for the roots that have changed something. It is done even after giving up.
func (r *run) commit(ctx context.Context) {
	var step Step
	for i, result := range r.results() {
		if result.Err == nil && result.Changes > 0 {
			step.NeededBy = append(step.NeededBy, i)
		}
	}
	// A listing that own tags make up for counts as no change.
	if len(step.NeededBy) == 0 && !slices.ContainsFunc(r.Listings, func(m Manifest) bool { return r.isNeeded(m.Step) }) {
		return
	}
	if r.split != nil {
		if err := r.to[ReferrersRepo].Commit(ctx); err != nil {
			r.fail(ctx, step, err)
			return
		}
	}
	r.fail(ctx, step, r.to[Images].Commit(ctx))
}
