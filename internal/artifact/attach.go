package artifact

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/sirupsen/logrus"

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
	// Replace deletes the older referrers of the same type afterwards.
	Replace bool
}

// Attached is one new referrer.
type Attached struct {
	Stored
	To oci.Descriptor
	// Replaced holds the referrers that it took the place of.
	Replaced []digest.Digest
}

// Attach stores an artifact as a referrer of what reference names. The first
// result is for that subject, the rest for its platforms.
func Attach(ctx context.Context, whole store.Store, reference string, r Request, opts AttachOptions) ([]Attached, error) {
	if r.Type == "" {
		return nil, fault.Usage.Errorf("a referrer needs an artifact type")
	}
	r.Annotations = r.preciselyDated()
	s := store.ForAttachments(whole)
	// Nothing is sent before the subject is found, but asking need not wait.
	var asking sync.WaitGroup
	if len(r.Layers) == 1 && r.Layers[0].Digest != "" && !opts.Replace {
		r.Layers = slices.Clone(r.Layers)
		asking.Go(func() {
			_, err := s.StatBlob(ctx, r.Layers[0].Digest)
			r.Layers[0].Absent = fault.NotFound.Matches(err)
		})
	}
	subjects, err := findSubjects(ctx, whole, reference, opts)
	if asking.Wait(); err != nil {
		return nil, err
	}
	if !opts.Replace {
		return r.attach(ctx, s, subjects, true)
	}
	before, err := r.rivals(ctx, s, subjects)
	if err != nil {
		return nil, err
	}
	attached, err := r.attach(ctx, s, subjects, false) // a rival may replace ours at once
	if err != nil {
		return nil, err
	}
	if err := r.replace(ctx, s, subjects, attached, before); err != nil {
		return nil, fmt.Errorf("attached %s, but the older referrers could not be removed: %w", attached[0].Digest, err)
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

func (r Request) attach(ctx context.Context, s store.Writer, subjects []oci.Descriptor, required bool) ([]Attached, error) {
	c, l, err := r.upload(ctx, s)
	if err != nil {
		return nil, err
	}
	put := func(ctx context.Context, l *ladder, subject oci.Descriptor) (Attached, error) {
		c := c
		if c.subject = &subject; r.Reproducible {
			c.subject = new(oci.Plain(subject))
		}
		m, form, err := l.put(ctx, s, c, "", "")
		if err == nil {
			r.Progress.Report(m.Descriptor, progress.Queued, progress.Started, progress.Done)
		}
		return Attached{Stored: Stored{m, form}, To: subject}, err
	}
	// The first finds the form, and the rest start from there.
	first, err := put(ctx, l, subjects[0])
	if err != nil {
		return nil, err
	}
	rest, err := parallel.Map(ctx, subjects[1:], func(ctx context.Context, subject oci.Descriptor) (Attached, error) {
		return put(ctx, new(*l), subject)
	})
	if err != nil {
		return nil, err
	}
	attached := append([]Attached{first}, rest...)
	changes := store.Changes{}
	for _, a := range attached {
		changes.Add(a.Manifest)
		changes.Of(a.To.Digest).Required = required
	}
	if err := s.UpdateReferrers(ctx, changes); err != nil {
		return nil, err
	}
	l.announce(first.Form, r.Compatibility)
	return attached, s.Commit(ctx)
}

// rivals returns the referrers of our type for each subject.
func (r Request) rivals(ctx context.Context, s store.Source, subjects []oci.Descriptor) ([][]graph.Attachment, error) {
	return parallel.Map(ctx, subjects, func(ctx context.Context, subject oci.Descriptor) ([]graph.Attachment, error) {
		found, err := graph.Attachments(ctx, s, &oci.Manifest{Descriptor: subject}, graph.Selector{Type: r.Type})
		return slices.DeleteFunc(found, func(a graph.Attachment) bool { return a.CosignTag != "" }), err
	})
}

// supersedes reports whether ours is the newer. Dates decide where they differ.
// Otherwise a rival is older if it was there before we began, which two jobs
// that run at once cannot both find of each other.
func supersedes(ours, rival *oci.Manifest, wasThere bool) bool {
	ourDate, _ := ours.Date()
	rivalDate, _ := rival.Date()
	if !ourDate.IsZero() && !rivalDate.IsZero() && (ourDate.OlderThan(rivalDate) || rivalDate.OlderThan(ourDate)) {
		return rivalDate.OlderThan(ourDate)
	}
	return wasThere
}

func (r Request) replace(ctx context.Context, s removal.Store, subjects []oci.Descriptor, attached []Attached, before [][]graph.Attachment) error {
	now, err := r.rivals(ctx, s, subjects)
	if err != nil {
		return err
	}
	var older []*oci.Manifest
	for i, ours := range attached {
		for _, rival := range now[i] {
			wasThere := slices.ContainsFunc(before[i], func(a graph.Attachment) bool { return a.Digest == rival.Digest })
			_, dateErr := rival.Date()
			switch {
			case rival.Digest == ours.Digest, removal.Series(rival.Manifest) != removal.Series(ours.Manifest):
			case dateErr != nil:
				logrus.Warnf("%s stays, as it may be the newer: %v", rival.Digest, dateErr)
			case supersedes(ours.Manifest, rival.Manifest, wasThere):
				older = append(older, rival.Manifest)
			case wasThere:
				logrus.Infof("%s stays, as it is dated later than the new referrer", rival.Digest)
			}
		}
	}
	if len(older) > 0 {
		plan, err := removal.PlanReplace(ctx, s, older)
		if err != nil {
			return err
		}
		if err := plan.Execute(ctx, s); err != nil {
			return err
		}
		noteReplaced(attached, older, plan)
	}
	return r.ensureOneLeft(ctx, s, subjects, attached)
}

func noteReplaced(attached []Attached, older []*oci.Manifest, plan *removal.Plan) {
	for _, kept := range plan.Kept {
		logrus.Infof("%s stays, as %s", kept.Digest, kept.Reason)
	}
	for _, old := range older {
		if !slices.ContainsFunc(plan.Removals, func(r removal.Removal) bool { return r.Digest == old.Digest }) {
			continue
		}
		i := slices.IndexFunc(attached, func(a Attached) bool { return old.RefersTo(a.To.Digest) })
		attached[i].Replaced = append(attached[i].Replaced, old.Digest)
	}
}

// ensureOneLeft attaches again where no referrer of the type is left. Jobs that
// re-attach existing digests can each take the other's for the older; the last
// to delete sees that here.
func (r Request) ensureOneLeft(ctx context.Context, s store.Target, subjects []oci.Descriptor, attached []Attached) error {
	bare, err := parallel.Map(ctx, attached, func(ctx context.Context, a Attached) (bool, error) {
		if _, err := s.Resolve(ctx, string(a.Digest)); !fault.NotFound.Matches(err) {
			return false, err
		}
		left, err := r.rivals(ctx, s, []oci.Descriptor{a.To})
		inSeries := func(other graph.Attachment) bool { return removal.Series(other.Manifest) == removal.Series(a.Manifest) }
		return !slices.ContainsFunc(left[0], inSeries), err
	})
	var again []oci.Descriptor
	for i, subject := range subjects {
		if bare[i] {
			again = append(again, subject)
		}
	}
	if err != nil || len(again) == 0 {
		return err
	}
	_, err = r.attach(ctx, s, again, false)
	return err
}
