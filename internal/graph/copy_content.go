package graph

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
)

// Twins remembers, for the repositories of one registry, which was the first to get each blob.
type Twins struct {
	first parallel.Once[digest.Digest, store.BlobReader]
}

// copyNodes moves the blobs of what the target lacks, then the manifests.
func (r *copyRun) copyNodes(ctx context.Context) error {
	report, nodes := r.opts.Progress, r.nodes
	var needed, toMend []oci.Descriptor
	for _, n := range nodes {
		switch {
		case r.missing[n]:
			report.Report(oci.Plain(n.Descriptor), progress.Queued)
			needed = append(needed, n.Blobs()...)
		case n.Size > 0:
			if report.Report(oci.Plain(n.Descriptor), progress.Exists); r.opts.Mend {
				toMend = append(toMend, n.Blobs()...)
			}
		}
	}
	needed = oci.Unique(needed)
	names := make(map[digest.Digest]string, len(needed))
	for _, desc := range needed {
		names[desc.Digest] = oci.Title(desc)
		report.Report(desc, progress.Queued)
	}
	err := parallel.Each(ctx, oci.Unique(append(needed, toMend...)), func(ctx context.Context, desc oci.Descriptor) error {
		_, announced := names[desc.Digest]
		if err := r.copyBlob(ctx, desc, announced); err != nil {
			return fmt.Errorf("blob %s: %w", desc.Digest, err)
		}
		return nil
	})
	if err != nil || r.opts.DryRun {
		return err
	}
	// Each wave holds the manifests whose children and subject are in place.
	for pending := maps.Clone(r.missing); len(pending) > 0; {
		wave := slices.DeleteFunc(slices.Clone(nodes), func(n *Node) bool {
			return !pending[n] || pending[n.SubjectNode] || slices.ContainsFunc(n.ChildNodes, func(child *Node) bool { return pending[child] })
		})
		if err := parallel.Each(ctx, wave, func(ctx context.Context, n *Node) error { return r.copyManifest(ctx, n, names) }); err != nil {
			return err
		}
		for _, n := range wave {
			delete(pending, n)
		}
	}
	return nil
}

// copyBlob says nothing of a blob that was not announced, unless it has to be sent.
func (r *copyRun) copyBlob(ctx context.Context, desc oci.Descriptor, announced bool) error {
	report := progress.Func(func(e progress.Event) {
		if e.Stage >= progress.Done {
			r.mu.Lock()
			if r.placed[desc.Digest] = true; e.Stage == progress.Done {
				r.sent[desc.Digest] = true
			}
			r.mu.Unlock()
		}
		if r.opts.Progress != nil && (announced || e.Stage != progress.Exists) {
			r.opts.Progress(e)
		}
	})
	r.mu.Lock()
	placed := r.placed[desc.Digest]
	r.mu.Unlock()
	switch {
	case placed:
		report.Report(desc, progress.Exists)
		return nil
	case store.LeaveOutForeign(ctx, r.from, desc):
		report.Report(desc, progress.Skipped)
		return nil
	case r.opts.DryRun:
		return r.weighBlob(ctx, desc, report)
	}
	blob := store.BlobIn(r.from, desc)
	blob.Progress = report
	if r.opts.Twins != nil {
		// The first to come uploads it, and the others wait for that and mount it.
		var uploaded bool
		twin, err := r.opts.Twins.first.Get(desc.Digest, func() (store.BlobReader, error) {
			_, err := r.to.PutBlob(ctx, blob)
			uploaded = true
			return r.to, err
		})
		if blob.Twin = twin; uploaded {
			return err
		}
	}
	_, err := r.to.PutBlob(ctx, blob)
	return err
}

func (r *copyRun) weighBlob(ctx context.Context, desc oci.Descriptor, report progress.Func) error {
	if r.to != nil {
		if _, err := r.to.StatBlob(ctx, desc.Digest); !fault.NotFound.Matches(err) {
			return err
		}
	}
	report.Report(desc, progress.Done)
	return nil
}

// copyManifest reports as skipped, as oras does, a file whose content went under another name.
func (r *copyRun) copyManifest(ctx context.Context, n *Node, names map[digest.Digest]string) error {
	report := r.opts.Progress
	report.Report(oci.Plain(n.Descriptor), progress.Started)
	if err := r.to.PutManifest(ctx, n.Manifest, ""); err != nil {
		return fmt.Errorf("manifest %s (%s): %w", n.Digest, n.MediaType, err)
	}
	for _, blob := range n.Blobs() {
		if names[blob.Digest] != oci.Title(blob) {
			report.Report(blob, progress.Skipped)
		}
	}
	report.Report(oci.Plain(n.Descriptor), progress.Done)
	return nil
}
