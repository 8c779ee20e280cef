package split

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// referrersRepo is the store of attachments. Before it takes one it marks the subject
// as living elsewhere, so that a prune never sees an orphan there.
type referrersRepo struct {
	store.Store
	whole        *Store
	subjectsRepo string
	marked       parallel.Once[digest.Digest, bool]
}

func (r *referrersRepo) PutManifest(ctx context.Context, m *oci.Manifest, tag string) error {
	link, attached := attachment.ByTagLink(tag, m.Descriptor)
	subject := link.Subject
	if !attached && m.Subject != nil {
		subject, attached = m.Subject.Digest, true
	}
	if attached {
		if _, err := r.mark(ctx, subject); err != nil {
			return err
		}
	}
	r.whole.learn(true, m.Descriptor)
	return r.Store.PutManifest(ctx, m, tag)
}

func (r *referrersRepo) UpdateReferrers(ctx context.Context, changes store.Changes) error {
	subjects := slices.DeleteFunc(slices.Collect(maps.Keys(changes)), func(d digest.Digest) bool { return len(changes[d].Add) == 0 })
	if _, err := parallel.Map(ctx, subjects, r.mark); err != nil {
		return err
	}
	return r.Store.UpdateReferrers(ctx, changes)
}

// mark reports whether this call has put the mark.
func (r *referrersRepo) mark(ctx context.Context, subject digest.Digest) (put bool, err error) {
	_, err = r.marked.Get(subject, func() (_ bool, err error) {
		if put, err = r.lacksMark(ctx, subject); put {
			err = r.putMark(ctx, subject)
		}
		return true, err
	})
	if err != nil {
		return false, fmt.Errorf("mark %s as living in %s: %w", subject, r.subjectsRepo, err)
	}
	return put, nil
}

func (r *referrersRepo) lacksMark(ctx context.Context, subject digest.Digest) (bool, error) {
	// A subject that is itself an attachment lives here.
	attached, known := r.whole.sideOf(subject)
	if !known {
		var err error
		if attached, err = r.HasManifest(ctx, subject); err != nil {
			return false, err
		}
	}
	if attached {
		return false, nil
	}
	_, err := r.Resolve(ctx, attachment.MarkTag(subject, r.subjectsRepo))
	return fault.NotFound.Matches(err), fault.NotFound.Ignore(err)
}

func (r *referrersRepo) putMark(ctx context.Context, subject digest.Digest) error {
	// The form is the one that every registry takes.
	content := ocispec.DescriptorEmptyJSON.Data
	config, layer := oci.Describe(ocispec.MediaTypeImageConfig, content), oci.Describe(ocispec.MediaTypeImageLayer, content)
	if _, err := r.PutBlob(ctx, store.BytesBlob(config, content)); err != nil {
		return err
	}
	doc := ocispec.Manifest{
		MediaType: ocispec.MediaTypeImageManifest, Config: config, Layers: []oci.Descriptor{layer},
		Annotations: map[string]string{attachment.AnnotationMarkedSubject: string(subject), attachment.AnnotationSubjectsRepo: r.subjectsRepo},
	}
	doc.SchemaVersion = 2
	mark, err := oci.Encode(doc)
	if err != nil {
		return err
	}
	return r.Store.PutManifest(ctx, mark, attachment.MarkTag(subject, r.subjectsRepo))
}
