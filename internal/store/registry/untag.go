package registry

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"slices"

	"github.com/opencontainers/go-digest"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
)

// Untag implements store.Store. It also removes a tag that is listed and has lost its manifest.
func (r *Repository) Untag(ctx context.Context, tag string, from digest.Digest) error {
	if r.onlyMovesTags.Load() {
		return r.untagByThrowaway(ctx, tag, from)
	}
	if from != "" {
		desc, err := r.Resolve(ctx, tag)
		if err == nil && desc.Digest != from {
			return store.ErrTagMoved
		}
		if err != nil && !store.IsUnreadable(err) && !r.hasLostManifest(ctx, tag, err) {
			return err
		}
	}
	mayBeOurs, err := r.sendDelete(ctx, tag)
	if err != nil && mayBeOurs {
		if _, err := r.Resolve(ctx, tag); fault.NotFound.Matches(err) && !r.hasLostManifest(ctx, tag, err) {
			return nil
		}
	}
	if fault.NotFound.Matches(err) {
		// A registry without a route for this says the same.
		if _, err := r.Resolve(ctx, tag); err != nil && !r.hasLostManifest(ctx, tag, err) {
			return err
		}
	} else if !refusesTagDeletes(err) {
		return untagRefusal(err)
	}
	return r.untagByThrowaway(ctx, tag, from)
}

func refusesTagDeletes(err error) bool {
	answer := client.Refusal(err)
	return answer.HasStatus(http.StatusBadRequest, http.StatusMethodNotAllowed, http.StatusNotImplemented) && !answer.Says("immutable")
}

// hasLostManifest reports whether the registry lists a tag that it has just failed to find.
func (r *Repository) hasLostManifest(ctx context.Context, tag string, failure error) bool {
	if !fault.NotFound.Matches(failure) {
		return false
	}
	tags, _ := r.Tags(ctx, tag[:len(tag)-1])
	return slices.Contains(tags, tag)
}

// untagByThrowaway is for a registry that deletes only by digest. The tag is moved
// to a throwaway manifest for one round trip, and that manifest is deleted.
func (r *Repository) untagByThrowaway(ctx context.Context, tag string, from digest.Digest) error {
	// Otherwise the tag would be stuck on the throwaway.
	if err := r.tryDelete(ctx); err != nil {
		return untagRefusal(err)
	}
	throwaway, err := r.prepareThrowaway(ctx, nil)
	if err != nil {
		return err
	}
	// One at a time: distribution fails a delete while a tag is being written.
	r.throwingAway.Lock()
	defer r.throwingAway.Unlock()
	m, err := r.Manifest(ctx, tag)
	if err == nil && from != "" && m.Digest != from {
		return store.ErrTagMoved
	}
	if err != nil && !r.hasLostManifest(ctx, tag, err) {
		return err
	}
	// From here an interrupt must not leave the tag on the throwaway.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), undoTimeout)
	defer cancel()
	err = r.PutManifest(ctx, throwaway, tag)
	if err == nil {
		err = r.deleteWithTag(ctx, throwaway, tag)
	}
	if err == nil || m == nil {
		return err
	}
	return undo(ctx, err, func(ctx context.Context) error {
		if current, err := r.Resolve(ctx, tag); err == nil && current.Digest != throwaway.Digest {
			return nil
		}
		if err := r.put(ctx, m, tag); err != nil {
			return fmt.Errorf("%s pointed to %s: %w", tag, m.Digest, err)
		}
		_ = r.deleteReference(ctx, string(throwaway.Digest)) // works where only its tag was in the way
		return nil
	})
}

func (r *Repository) deleteWithTag(ctx context.Context, m *oci.Manifest, tag string) error {
	for range unlistAttempts {
		wasRepeated, refusal := r.sendDelete(ctx, string(m.Digest))
		if fault.NotFound.Ignore(refusal) != nil {
			return untagRefusal(refusal)
		}
		current, err := r.Resolve(ctx, tag)
		if current.Digest == m.Digest && refusal != nil {
			return untagRefusal(refusal)
		}
		if current.Digest == m.Digest {
			break
		}
		// A delete that has failed halfway leaves the tag without its manifest.
		if !wasRepeated || !r.hasLostManifest(ctx, tag, err) {
			return fault.NotFound.Ignore(err)
		}
		if err := r.put(ctx, m, tag); err != nil {
			return err
		}
	}
	return fmt.Errorf("%w: the tag outlasts its manifest", ErrCannotUntag)
}

func untagRefusal(err error) error {
	if answer := client.Refusal(err); answer.Final() && !answer.HasStatus(http.StatusUnauthorized) {
		return fmt.Errorf("%w: %w", ErrCannotUntag, err)
	}
	return err
}

// prepareThrowaway returns a new manifest in the form that every registry takes, and stores its blob.
func (r *Repository) prepareThrowaway(ctx context.Context, subject *oci.Descriptor) (*oci.Manifest, error) {
	content := ocispec.DescriptorEmptyJSON.Data
	config, layer := oci.Describe(ocispec.MediaTypeImageConfig, content), oci.Describe(ocispec.MediaTypeImageLayer, content)
	if _, err := r.PutBlob(ctx, store.BytesBlob(config, content)); err != nil {
		return nil, err
	}
	doc := ocispec.Manifest{
		MediaType: ocispec.MediaTypeImageManifest, Config: config, Layers: []oci.Descriptor{layer}, Subject: subject,
		Annotations: map[string]string{store.AnnotationRevision: rand.Text()},
	}
	doc.SchemaVersion = 2
	return oci.Encode(doc)
}
