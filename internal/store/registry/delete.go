package registry

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/internal/store/registry/referrers"
)

const (
	undoTimeout    = time.Minute
	unlistAttempts = 4
	unlistPause    = 300 * time.Millisecond
)

// DeleteManifest implements store.Store.
func (r *Repository) DeleteManifest(ctx context.Context, m *oci.Manifest, leave store.Leave) error {
	if m.Subject != nil {
		turn := r.deleting.of(m.Subject.Digest)
		turn.Lock()
		defer turn.Unlock()
		r.deleted.Store(string(m.Digest), m)
	}
	mayBeOurs, err := r.sendDelete(ctx, string(m.Digest))
	if fault.NotFound.Matches(err) {
		return r.explainNotFound(ctx, m.Digest, mayBeOurs, err)
	}
	if err != nil && mayBeOurs {
		there, unknown := r.HasManifest(ctx, m.Digest)
		if unknown != nil {
			return fmt.Errorf("%w; %w", err, store.ErrMayBeDeleted)
		}
		if !there {
			return r.finishDelete(ctx, m.Digest)
		}
	}
	if !blocked(err) {
		return err
	}
	if r.tryDelete(ctx) != nil {
		return deleteRefusal(err)
	}
	if client.Refusal(err).Says("immutable") {
		return fmt.Errorf("%w: %w", ErrImmutableTag, err)
	}
	if client.Refusal(err).HasStatus(http.StatusBadRequest, http.StatusForbidden) {
		return r.deleteTagged(ctx, m, leave, err)
	}
	return r.deleteListed(ctx, m, leave, err)
}

// explainNotFound finds out what a 404 for the delete of d has meant.
func (r *Repository) explainNotFound(ctx context.Context, d digest.Digest, mayBeOurs bool, answer error) error {
	switch there, err := r.HasManifest(ctx, d); {
	case err != nil && mayBeOurs:
		return fmt.Errorf("%w; %w", err, store.ErrMayBeDeleted)
	case err != nil:
		return err
	case there && client.Refusal(answer).HasCode("MANIFEST_UNKNOWN"):
		return fmt.Errorf("%w: %w", store.ErrLeftToRegistry, answer)
	case there: // it has no route for deletes
		return fmt.Errorf("%w: %w", ErrDeleteDisabled, answer)
	case !mayBeOurs:
		return answer
	}
	return r.finishDelete(ctx, d)
}

// finishDelete follows a delete that has failed and has taken the manifest. distribution then leaves its tags.
func (r *Repository) finishDelete(ctx context.Context, d digest.Digest) error {
	for _, tag := range r.memory.tagsOf(d) {
		if err := r.Untag(ctx, tag, d); fault.NotFound.Ignore(err) != nil && !errors.Is(err, store.ErrTagMoved) {
			return err
		}
	}
	return nil
}

// sendDelete deletes a tag or a manifest. mayBeOurs says that a try has failed which may have been
// carried out. A 404 then does not show that somebody else was first.
func (r *Repository) sendDelete(ctx context.Context, reference string) (mayBeOurs bool, err error) {
	defer r.tags.Outdate()
	if mayBeOurs, err = r.requestDelete(ctx, reference); err != nil {
		return mayBeOurs, err
	}
	r.memory.noteDelete(reference)
	if _, byDigest := oci.AsDigest(reference); byDigest {
		r.awaitDelete(ctx, reference, &r.manifestsGoAtOnce)
	} else {
		r.awaitDelete(ctx, reference, &r.tagsGoAtOnce)
	}
	return mayBeOurs, nil
}

// requestDelete is sendDelete without the wait. It is all that a name needs which was never
// there: that is gone at once, which says nothing of how soon the registry deletes.
func (r *Repository) requestDelete(ctx context.Context, reference string) (mayBeOurs bool, err error) {
	err = client.Retry(ctx, func() error {
		_, err := r.api.CallOnce(ctx, r.api.Request(http.MethodDelete, "manifests/"+reference), 0)
		mayBeOurs = mayBeOurs || err != nil && !client.Refusal(err).Final()
		return err
	})
	return mayBeOurs, err
}

func (r *Repository) deleteReference(ctx context.Context, reference string) error {
	_, err := r.sendDelete(ctx, reference)
	return err
}

// withDeleted still shows the referrers that this command has deleted, since
// they may be all that proves an index to be a listing.
type withDeleted struct{ *Repository }

func (r withDeleted) Manifest(ctx context.Context, reference string) (*oci.Manifest, error) {
	if m, ok := r.deleted.Load(reference); ok {
		return m.(*oci.Manifest), nil
	}
	return r.Repository.Manifest(ctx, reference)
}

// blocked reports whether a delete may have been refused for what points at the manifest.
func blocked(err error) bool {
	return client.Refusal(err).HasStatus(http.StatusBadRequest, http.StatusForbidden, http.StatusMethodNotAllowed,
		http.StatusConflict, http.StatusPreconditionFailed)
}

// markListed marks a refusal that is for the sake of an index. Most statuses are also those of a policy, so there the words decide.
func markListed(refusal error) error {
	answer := client.Refusal(refusal)
	if answer.HasStatus(http.StatusMethodNotAllowed, http.StatusConflict) || blocked(refusal) && answer.Says("referenc", "index", "manifest list", "parent") {
		return fmt.Errorf("%w: %w", store.ErrDeleteWhileListed, refusal)
	}
	return refusal
}

// tryDelete deletes a manifest that does not exist, which tells a refusal of one delete from a refusal of all.
func (r *Repository) tryDelete(ctx context.Context) error {
	_, err := r.requestDelete(ctx, string(referrers.AbsentDigest))
	return fault.NotFound.Ignore(err)
}

// CheckDeletes fails if the registry refuses every delete, or refuses them to these credentials.
func (r *Repository) CheckDeletes(ctx context.Context) error {
	err := r.tryDelete(ctx)
	if fault.Unsupported.Matches(err) || fault.Unauthorized.Matches(err) {
		return deleteRefusal(err)
	}
	return ctx.Err()
}

func deleteRefusal(err error) error {
	if fault.Unsupported.Matches(err) {
		return fmt.Errorf("%w: %w", ErrDeleteDisabled, err)
	}
	return err
}

// deleteListed takes m out of its referrers tag first, and puts it back if the delete still fails.
func (r *Repository) deleteListed(ctx context.Context, m *oci.Manifest, leave store.Leave, refused error) error {
	if m.Subject == nil || !leave.Unlist {
		return markListed(refused)
	}
	tag := referrersTag{r, m.Subject.Digest}
	before, err := tag.Read(ctx)
	if err != nil || !oci.Lists(before.Entries, m.Digest) {
		return errors.Join(markListed(refused), err)
	}
	disposable, err := r.opts.Disposable.once(ctx, r, &r.disposable)
	if err != nil {
		return errors.Join(markListed(refused), err)
	}
	for attempt := range unlistAttempts {
		// Later attempts give a rival writer time to clear away its own indexes.
		err = parallel.Sleep(ctx, time.Duration(attempt)*unlistPause)
		if err == nil {
			err = tag.unlist(ctx, m.Digest, disposable)
		}
		if err == nil {
			err = r.deleteReference(ctx, string(m.Digest))
		}
		if !blocked(err) {
			break
		}
	}
	if err == nil || fault.NotFound.Matches(err) {
		return nil
	}
	return undo(ctx, markListed(err), func(ctx context.Context) error {
		return r.UpdateReferrers(ctx, store.Changes{m.Subject.Digest: {Correct: []*oci.Manifest{m}}})
	})
}

// deleteTagged removes the tags of m first, and puts them back if the delete still fails.
func (r *Repository) deleteTagged(ctx context.Context, m *oci.Manifest, leave store.Leave, refused error) error {
	if !r.hasOwnTag(ctx, m) {
		return r.deleteWithTags(ctx, m, leave, refused)
	}
	// The own tag goes first and by itself, which spares looking up all tags.
	tag := attachment.OwnTag(m.Subject.Digest, m.Digest)
	if err := r.vacate(ctx, tag); err != nil {
		return fmt.Errorf("%w: %w", ErrDeleteWhileTagged, refused)
	}
	err := r.deleteReference(ctx, string(m.Digest))
	if client.Refusal(err).HasStatus(http.StatusBadRequest, http.StatusForbidden) {
		err = r.deleteWithTags(ctx, m, leave, err)
	} else if blocked(err) {
		err = r.deleteListed(ctx, m, leave, err)
	}
	if err == nil || fault.NotFound.Matches(err) {
		return nil
	}
	return r.retag(ctx, err, m, tag)
}

func (r *Repository) deleteWithTags(ctx context.Context, m *oci.Manifest, leave store.Leave, refused error) error {
	tags, err := r.tagsOf(ctx, m.Digest)
	if err != nil || len(tags) == 0 {
		return errors.Join(refused, err)
	}
	if leave.Untag != nil && slices.ContainsFunc(tags, func(tag string) bool { return !leave.Untag(tag) }) {
		return store.ErrNewlyTagged
	}
	// A policy gives the same status, and then the tags would have to be put back.
	if !client.Refusal(refused).Says("tag", "referenc") && !r.MayPush(ctx) {
		return refused
	}
	for i, tag := range tags {
		if err := fault.NotFound.Ignore(r.deleteReference(ctx, tag)); err != nil {
			return r.retag(ctx, fmt.Errorf("%w: %w", ErrDeleteWhileTagged, refused), m, tags[:i+1]...)
		}
	}
	err = r.deleteReference(ctx, string(m.Digest))
	if blocked(err) {
		err = r.deleteListed(ctx, m, leave, err)
	}
	if err == nil || fault.NotFound.Matches(err) {
		return nil
	}
	return r.retag(ctx, err, m, tags...)
}

// retag puts back the tags that were removed for a delete, and returns the failure of that delete.
func (r *Repository) retag(ctx context.Context, failure error, m *oci.Manifest, tags ...string) error {
	_, err := store.PutBack(ctx, r, []store.Backup{{Manifest: m, Tags: tags}}, false)
	return errors.Join(err, failure)
}

// tagsOf returns the tags of a manifest. If this command has read all tags, it only confirms those that it knows of.
func (r *Repository) tagsOf(ctx context.Context, d digest.Digest) ([]string, error) {
	tags := r.memory.tagsOf(d)
	hasMoved := func(tag string) bool {
		desc, _ := r.Resolve(ctx, tag)
		return desc.Digest != d
	}
	if len(tags) > 0 && !slices.ContainsFunc(tags, hasMoved) {
		return tags, nil
	}
	byDigest, err := store.TagsByDigest(ctx, r)
	return byDigest[d], err
}

// undo runs restore, even after an interrupt, and returns the failure that called for it.
func undo(ctx context.Context, failure error, restore func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), undoTimeout)
	defer cancel()
	if err := restore(ctx); err != nil {
		return fmt.Errorf("%w; putting things back failed too: %w", failure, err)
	}
	return failure
}

// DeleteBlob implements store.Store.
func (r *Repository) DeleteBlob(ctx context.Context, d digest.Digest) error {
	_, err := r.api.Call(ctx, r.api.Request(http.MethodDelete, "blobs/"+string(d)), 0)
	if answer := client.Refusal(err); answer.HasStatus(http.StatusMethodNotAllowed) && answer.HasCode("DENIED") {
		return fmt.Errorf("%w: %w", ErrBlobInUse, err)
	}
	return deleteRefusal(err)
}
