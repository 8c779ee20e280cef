package artifact

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/removal"
	"github.com/affix-oci/affix/internal/store"
)

// AttachOptions say what to attach to.
type AttachOptions struct {
	Platform *ocispec.Platform
	// Children attaches to each platform of an index as well.
	Children bool
	// Replace deletes the older referrers of the same series afterwards.
	Replace bool
}

// Attached is one new referrer.
type Attached struct {
	Stored
	To oci.Descriptor
	// Replaced holds the referrers that it took the place of.
	Replaced []digest.Digest
}

// Attach stores each request as a referrer of what reference names. It returns a list for
// each request: first the referrer of that subject, then those of its platforms.
func Attach(ctx context.Context, whole store.Store, reference string, requests []Request, opts AttachOptions) ([][]Attached, error) {
	requests = slices.Clone(requests)
	for i, r := range requests {
		if r.Type == "" {
			return nil, fault.Usage.Errorf("a referrer needs an artifact type")
		}
		requests[i].Annotations = r.preciselyDated()
	}
	s := store.ForAttachments(whole)
	// Nothing is uploaded before the subject is found, but a single file can be looked up meanwhile.
	var asking sync.WaitGroup
	if r := &requests[0]; len(r.Layers) == 1 && r.Layers[0].Digest != "" && !opts.Replace {
		r.Layers = slices.Clone(r.Layers)
		asking.Go(func() {
			_, err := s.StatBlob(ctx, r.Layers[0].Digest)
			r.Layers[0].Absent = fault.NotFound.Matches(err)
		})
	}
	subjects, err := findSubjects(ctx, whole, reference, opts)
	asking.Wait()
	if err != nil {
		return nil, err
	}
	if opts.Replace {
		return attachAndReplace(ctx, s, requests, subjects)
	}
	return attach(ctx, s, requests, subjects, true)
}

func attachAndReplace(ctx context.Context, s removal.Store, requests []Request, subjects []oci.Descriptor) ([][]Attached, error) {
	replacers, err := parallel.Map(ctx, requests, func(ctx context.Context, r Request) (*replacer, error) {
		return newReplacer(ctx, s, r, subjects)
	})
	if err != nil {
		return nil, err
	}
	// The new referrers need not stay listed, since a concurrent job may replace them at once.
	attached, err := attach(ctx, s, requests, subjects, false)
	if err != nil {
		return nil, err
	}
	added := map[digest.Digest]bool{}
	for _, a := range slices.Concat(attached...) {
		added[a.Digest] = true
	}
	for i, p := range replacers {
		p.added = added
		if err := p.replace(ctx, attached[i]); err != nil {
			return nil, fmt.Errorf("attached %s, but the older referrers could not be removed: %w", attached[i][0].Digest, err)
		}
	}
	return attached, nil
}

// preciselyDated adds the fraction of the second, if the date comes from the clock.
func (r Request) preciselyDated() map[string]string {
	if r.Reproducible || r.Created.IsZero() || r.Annotations[ocispec.AnnotationCreated]+r.Annotations[oci.AnnotationArtifactCreated] != "" {
		return r.Annotations
	}
	annotations := map[string]string{oci.AnnotationPreciseCreated: r.Created.UTC().Format("2006-01-02T15:04:05.000000Z")}
	maps.Copy(annotations, r.Annotations)
	return annotations
}

func findSubjects(ctx context.Context, s store.Source, reference string, opts AttachOptions) ([]oci.Descriptor, error) {
	subject, err := graph.Resolve(ctx, s, reference, opts.Platform)
	if err != nil || !opts.Children || !oci.IsIndexType(subject.MediaType) {
		return []oci.Descriptor{subject}, err
	}
	index, err := s.Manifest(ctx, string(subject.Digest))
	if err != nil {
		return nil, err
	}
	platforms, err := graph.Platforms(ctx, s, index)
	return append([]oci.Descriptor{subject}, platforms...), err
}

// attach stores the manifests and then lists them all in one update. With required, it fails unless they stay listed.
func attach(ctx context.Context, s store.Writer, requests []Request, subjects []oci.Descriptor, required bool) ([][]Attached, error) {
	put := func(ctx context.Context, r Request) ([]Attached, error) { return r.putReferrers(ctx, s, subjects) }
	// The first goes alone, so that the config which all share is uploaded once.
	first, err := put(ctx, requests[0])
	if err != nil {
		return nil, err
	}
	rest, err := parallel.Map(ctx, requests[1:], put)
	if err != nil {
		return nil, err
	}
	attached := append([][]Attached{first}, rest...)
	changes := store.Changes{}
	for _, a := range slices.Concat(attached...) {
		changes.Add(a.Manifest)
		changes.Of(a.To.Digest).Required = required
	}
	if err := s.UpdateReferrers(ctx, changes); err != nil {
		return nil, err
	}
	return attached, s.Commit(ctx)
}

// putReferrers stores the blobs of r, and a manifest for each subject.
func (r Request) putReferrers(ctx context.Context, s store.Writer, subjects []oci.Descriptor) ([]Attached, error) {
	c, f, err := r.upload(ctx, s)
	if err != nil {
		return nil, err
	}
	put := func(ctx context.Context, f *fallback, subject oci.Descriptor) (Attached, error) {
		c := c
		c.subject = &subject
		if r.Reproducible {
			c.subject = new(oci.Plain(subject))
		}
		m, form, err := f.put(ctx, s, c, "", "")
		if err == nil {
			r.Progress.Report(m.Descriptor, progress.Queued, progress.Started, progress.Done)
		}
		return Attached{Stored: Stored{m, form}, To: subject}, err
	}
	// The first manifest finds a form that the store accepts, and the rest start with that.
	first, err := put(ctx, f, subjects[0])
	if err != nil {
		return nil, err
	}
	f.announce(ctx, first.Form, r.Compatibility)
	rest, err := parallel.Map(ctx, subjects[1:], func(ctx context.Context, subject oci.Descriptor) (Attached, error) {
		return put(ctx, new(*f), subject)
	})
	return append([]Attached{first}, rest...), err
}
