package split

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
)

// referrersRepo is the store of attachments. Before it takes one, it marks the subject
// as being in another repository, so that a prune never sees an orphan here.
type referrersRepo struct {
	store.Store
	whole              *Store
	subjectsRepo, name string
	// marks holds what was found when a mark was looked for, and settled the subjects that need nothing more.
	marks, settled parallel.Once[digest.Digest, bool]
	// put holds the subjects whose mark this command has written.
	put sync.Map
}

// Unwrap returns the store that deletes go to.
func (r *referrersRepo) Unwrap() store.Store { return r.Store }

func (r *referrersRepo) PutManifest(ctx context.Context, m *oci.Manifest, tag string) error {
	link, attached := attachment.ByTagLink(tag, m.Descriptor)
	subject := link.Subject
	if !attached && m.Subject != nil {
		subject, attached = m.Subject.Digest, true
	}
	if attached {
		if err := r.mark(ctx, subject, false); err != nil {
			return err
		}
	}
	r.whole.learn(true, m.Descriptor)
	return r.Store.PutManifest(ctx, m, tag)
}

func (r *referrersRepo) UpdateReferrers(ctx context.Context, changes store.Changes) error {
	failed := changes.Each(ctx, func(ctx context.Context, subject digest.Digest, change *store.Change) error {
		if len(change.Add) == 0 {
			return nil
		}
		return r.mark(ctx, subject, false)
	})
	err := r.Store.UpdateReferrers(ctx, changes.Without(failed))
	unlisted, some := errors.AsType[store.FailedSubjects](err)
	if err != nil && !some {
		return err
	}
	maps.Copy(failed, unlisted)
	return failed.Err()
}

// mark puts the mark of a subject if it needs one. Unless the subject is known to be
// in the other store, it may be an attachment itself, and then it needs none.
func (r *referrersRepo) mark(ctx context.Context, subject digest.Digest, isInSubjects bool) error {
	_, err := r.settled.Get(subject, func() (bool, error) {
		if !isInSubjects {
			if here, err := r.isHere(ctx, subject); here || err != nil {
				return true, err
			}
		}
		if has, err := r.hasMark(ctx, subject); has || err != nil {
			return true, err
		}
		return true, r.putMark(ctx, subject)
	})
	if err != nil {
		return fmt.Errorf("mark %s as being in %s: %w", subject, r.subjectsRepo, err)
	}
	return nil
}

func (r *referrersRepo) isHere(ctx context.Context, subject digest.Digest) (bool, error) {
	if attached, known := r.whole.sideOf(subject); known {
		return attached, nil
	}
	return r.HasManifest(ctx, subject)
}

func (r *referrersRepo) hasMark(ctx context.Context, subject digest.Digest) (bool, error) {
	if _, put := r.put.Load(subject); put {
		return true, nil
	}
	return r.marks.Get(subject, func() (bool, error) {
		_, err := r.Resolve(ctx, attachment.MarkTag(subject, r.subjectsRepo))
		return err == nil, fault.NotFound.Ignore(err)
	})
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
		Annotations: map[string]string{
			attachment.AnnotationMarkedSubject: string(subject),
			attachment.AnnotationSubjectsRepo:  r.subjectsRepo,
			attachment.AnnotationReferrersRepo: r.name,
		},
	}
	doc.SchemaVersion = 2
	mark, err := oci.Encode(doc)
	if err != nil {
		return err
	}
	if err := r.Store.PutManifest(ctx, mark, attachment.MarkTag(subject, r.subjectsRepo)); err != nil {
		return err
	}
	r.put.Store(subject, true)
	return nil
}
