package registry

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/internal/store/registry/referrers"
)

// Each index that we write has a random store.AnnotationRevision. No writer can
// then bring back an old digest, which makes a superseded index safe to delete,
// and any write visible as a change. annotationPrevious leads to the index that
// it replaced, which a registry does not otherwise show.
const annotationPrevious = "io.github.affix-oci.previous"

// annotationOwnTags tells other writers that the subject's referrers have own tags.
const annotationOwnTags = "io.github.affix-oci.own-tags"

// referrersTags implements referrers.Tags.
type referrersTags struct{ repo *Repository }

func (t referrersTags) Of(subject digest.Digest) referrers.Tag { return referrersTag{t.repo, subject} }

func (t referrersTags) Read(ctx context.Context, subject digest.Digest) (index referrers.Index, err error) {
	err = client.Retry(ctx, func() error {
		// A reader confirms each entry, so it need not know whether this is a listing.
		index, _, err = referrersTag{t.repo, subject}.fetch(ctx)
		return err
	})
	return index, err
}

func (t referrersTags) Exists(ctx context.Context, subject digest.Digest) (bool, error) {
	_, err := t.repo.Resolve(ctx, oci.ReferrersTag(subject))
	return err == nil, markRefusal(fault.NotFound.Ignore(err))
}

// referrersTag is the referrers tag of one subject, as package referrers uses it.
type referrersTag struct {
	repo    *Repository
	subject digest.Digest
}

func (t referrersTag) name() string { return oci.ReferrersTag(t.subject) }

func (t referrersTag) Reserve(ctx context.Context) (context.Context, func(), error) {
	return t.repo.api.Reserve(ctx)
}

// Read fails with store.ErrTagTaken unless the tag is free or holds a listing.
func (t referrersTag) Read(ctx context.Context) (referrers.Index, error) {
	index, m, err := t.fetch(ctx)
	if err != nil || m == nil || index.Unique {
		return index, err
	}
	// The slot comes first, since a writer that has one may wait here for this answer.
	ctx, release, err := t.Reserve(ctx)
	if err != nil {
		return referrers.Index{}, err
	}
	defer release()
	writable, err := t.repo.listings.Get(m.Digest, func() (bool, error) {
		if m.Digest == t.subject {
			// Some registries read a tag that is absent as a digest. Only their list of tags tells.
			tags, err := t.repo.Tags(ctx, t.name()[:len(t.name())-1])
			return !slices.Contains(tags, t.name()), err
		}
		listing, err := store.AsListing(ctx, withDeleted{t.repo}, t.name(), m)
		return listing != nil, err
	})
	if err == nil && !writable {
		return referrers.Index{}, t.taken(m)
	}
	return index, err
}

func (t referrersTag) taken(by *oci.Manifest) error {
	if by.Digest == t.subject {
		return fmt.Errorf("%s names the subject itself, as mirroring tools tag an image: %w", t.name(), store.ErrTagTaken)
	}
	return fmt.Errorf("%s names %s: %w", t.name(), by.Digest, store.ErrTagTaken)
}

func (t referrersTag) fetch(ctx context.Context) (referrers.Index, *oci.Manifest, error) {
	request := t.repo.manifestRequest(http.MethodGet, t.name()).With("Cache-Control", "no-cache")
	got, err := t.repo.api.CallOnce(ctx, request, oci.MaxManifestSize)
	if err != nil {
		return referrers.Index{}, nil, fault.NotFound.Ignore(err)
	}
	m, err := manifestIn(got, t.name())
	switch {
	case err != nil:
		return referrers.Index{}, nil, err
	case m.Digest == t.subject:
		return referrers.Index{IsSubject: true, Unconditional: true}, m, nil
	case !m.IsIndex():
		return referrers.Index{}, nil, t.taken(m)
	}
	etag := got.Header.Get("ETag")
	return referrers.Index{
		Digest: m.Digest, Entries: m.Entries, ETag: etag,
		Unconditional: etag == "" || strings.HasPrefix(etag, "W/"),
		Unique:        m.Annotations[store.AnnotationRevision] != "",
		OwnTags:       m.Annotations[annotationOwnTags] != "",
	}, m, nil
}

// Write is never retried here: a write that comes late overwrites others.
func (t referrersTag) Write(ctx context.Context, entries []oci.Descriptor, over referrers.Index) (digest.Digest, error) {
	index := oci.NewIndex(entries)
	index.Annotations = map[string]string{store.AnnotationRevision: rand.Text()}
	if over.Digest != "" {
		index.Annotations[annotationPrevious] = string(over.Digest)
	}
	if over.OwnTags {
		index.Annotations[annotationOwnTags] = "true"
	}
	m, err := oci.Encode(index)
	if err != nil {
		return "", err
	}
	request := t.repo.putRequest(m, t.name())
	switch {
	case over.Unconditional:
	case over.Digest == "":
		request = request.With("If-None-Match", "*")
	default:
		request = request.With("If-Match", over.ETag)
	}
	_, err = t.repo.api.CallOnce(ctx, request, 0)
	if err == nil {
		return m.Digest, nil
	}
	if errors.Is(manifestRefusal(err), ErrImmutableTag) {
		err = fmt.Errorf("%w: %w", store.ErrImmutableListing, err)
	} else {
		err = manifestRefusal(err)
	}
	if answer := client.Refusal(err); answer.Final() && !fault.Unauthorized.Matches(err) {
		err = &referrers.RefusedError{Err: err}
	}
	return "", err
}

func (t referrersTag) Delete(ctx context.Context, index digest.Digest) error {
	return t.delete(ctx, string(index))
}

// Remove goes by digest where it can, since that spares an index that a rival has just written.
func (t referrersTag) Remove(ctx context.Context, index digest.Digest) error {
	err := t.Delete(ctx, index)
	if blocked(err) && t.delete(ctx, t.name()) == nil {
		_ = t.Delete(ctx, index) // it was refused for its tag; now it is only garbage
		return nil
	}
	return err
}

func (t referrersTag) delete(ctx context.Context, reference string) error {
	_, err := t.repo.api.CallOnce(ctx, t.repo.api.Request(http.MethodDelete, "manifests/"+reference), 0)
	if client.Refusal(err).HasCode("MANIFEST_UNKNOWN") {
		return nil // a bare 404 may only mean that there are no deletes
	}
	return err
}

func (t referrersTag) Disposable(ctx context.Context) referrers.Disposable {
	disposable, err := t.repo.opts.DisposableCheaply.once(ctx, t.repo, &t.repo.disposableCheaply)
	if err != nil {
		return keepAll
	}
	return disposable
}

func (t referrersTag) Referrer(ctx context.Context, d digest.Digest) (*oci.Manifest, error) {
	m, err := t.repo.Manifest(ctx, string(d))
	if errors.Is(err, client.ErrBodyTooLarge) || fault.Check.Matches(err) {
		return nil, referrers.ErrUnreadable
	}
	if err != nil || !m.RefersTo(t.subject) {
		return nil, fault.NotFound.Ignore(err)
	}
	return m, nil
}

func (t referrersTag) Exists(ctx context.Context, d digest.Digest) (bool, error) {
	return t.repo.HasManifest(ctx, d)
}

func (t referrersTag) Own() referrers.OwnTags { return ownTags(t) }

func (t referrersTag) Retryable(err error) (retries int, after time.Duration) {
	after = client.Refusal(err).RetryAfter()
	if after > client.MaxRetryAfter {
		return 0, 0
	}
	return client.RetriesFor(err), after
}

// unlist takes d out of the tag at once, and deletes the indexes that listed it.
// It does not wait: as long as the manifest exists, other writers put it back.
func (t referrersTag) unlist(ctx context.Context, d digest.Digest, disposable referrers.Disposable) error {
	return client.Retry(ctx, func() error {
		old, m, err := t.fetch(ctx)
		if err != nil || !oci.Lists(old.Entries, d) || !disposable(old.Digest) {
			return err // an index that is held goes on blocking the delete
		}
		rest := slices.DeleteFunc(slices.Clone(old.Entries), func(e oci.Descriptor) bool { return e.Digest == d })
		if len(rest) > 0 || t.Remove(ctx, old.Digest) != nil {
			if _, err := t.Write(ctx, rest, old); err != nil {
				return err
			}
		}
		return t.deleteLineage(ctx, m, disposable)
	})
}

// deleteLineage deletes a superseded index, and those before it that were left behind.
func (t referrersTag) deleteLineage(ctx context.Context, index *oci.Manifest, disposable referrers.Disposable) error {
	for {
		if disposable(index.Digest) {
			if err := t.Delete(ctx, index.Digest); err != nil {
				return err
			}
		}
		previous, ok := oci.AsDigest(index.Annotations[annotationPrevious])
		if !ok {
			return nil
		}
		var err error
		if index, err = t.repo.Manifest(ctx, string(previous)); err != nil {
			return fault.NotFound.Ignore(err)
		}
		if listing, err := store.AsListing(ctx, t.repo, t.name(), index); listing == nil {
			return err
		}
	}
}
