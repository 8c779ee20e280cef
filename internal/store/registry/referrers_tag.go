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
	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/internal/store/registry/referrers"
)

// annotationRevision gives each index that we write a digest of its own. No
// writer can then bring back an old digest, which makes a superseded index safe
// to delete, and any write visible as a change.
const annotationRevision = "io.github.affix-oci.revision"

const maxTagsToResolve = 128

// referrersTags implements referrers.Tags.
type referrersTags struct{ repo *Repository }

func (t referrersTags) Of(subject digest.Digest) referrers.Tag { return referrersTag{t.repo, subject} }

func (t referrersTags) Read(ctx context.Context, subject digest.Digest) (index referrers.Index, err error) {
	err = client.Retry(ctx, func() error {
		index, err = t.Of(subject).Read(ctx)
		return err
	})
	return index, err
}

func (t referrersTags) Exists(ctx context.Context, subject digest.Digest) (bool, error) {
	_, err := t.repo.Resolve(ctx, oci.ReferrersTag(subject))
	return err == nil, fault.NotFound.Ignore(err)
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

func (t referrersTag) Read(ctx context.Context) (referrers.Index, error) {
	request := t.repo.manifestRequest(http.MethodGet, t.name()).With("Cache-Control", "no-cache")
	got, err := t.repo.api.CallOnce(ctx, request, oci.MaxManifestSize)
	if err != nil {
		return referrers.Index{}, fault.NotFound.Ignore(err)
	}
	m, err := manifestIn(got, t.name())
	switch {
	case err != nil:
		return referrers.Index{}, err
	case m.Digest == t.subject:
		// Some registries read the tag as a digest and return the subject.
		return referrers.Index{Unconditional: true}, nil
	case !m.IsIndex():
		return referrers.Index{}, fmt.Errorf("%s: %w", t.name(), referrers.ErrTagTaken)
	}
	etag := got.Header.Get("ETag")
	return referrers.Index{
		Digest: m.Digest, Entries: m.Children, ETag: etag,
		Unconditional: etag == "" || strings.HasPrefix(etag, "W/"),
		Unique:        m.Annotations[annotationRevision] != "",
	}, nil
}

// Write is never retried here: a write that comes late overwrites others.
func (t referrersTag) Write(ctx context.Context, entries []oci.Descriptor, over referrers.Index) (digest.Digest, error) {
	index := oci.NewIndex(entries)
	index.Annotations = map[string]string{annotationRevision: rand.Text()}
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
	if _, err = t.repo.api.CallOnce(ctx, request, 0); err == nil {
		return m.Digest, nil
	}
	if errors.Is(manifestRefusal(err), ErrImmutableTag) {
		err = fmt.Errorf("%w: %w", ErrImmutableReferrersTag, err)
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

// IsDisposable costs a request for each tag, so in a large repository it says no.
func (t referrersTag) IsDisposable(ctx context.Context, index digest.Digest) bool {
	r := t.repo
	r.userTags.once.Do(func() {
		tags, complete := r.QuickTags(ctx)
		if tags = slices.DeleteFunc(tags, oci.IsDigestTag); complete && len(tags) <= maxTagsToResolve {
			var err error
			r.userTags.manifests, err = parallel.Map(ctx, tags, r.Resolve)
			r.userTags.known = err == nil
		}
	})
	return r.userTags.known && !oci.Lists(r.userTags.manifests, index)
}

func (t referrersTag) IsReferrer(ctx context.Context, d digest.Digest) (bool, error) {
	return t.repo.isReferrer(ctx, d, t.subject)
}

func (t referrersTag) Retryable(err error) (retries int, after time.Duration) {
	if after = client.Refusal(err).RetryAfter(); after > client.MaxRetryAfter {
		return 0, 0
	}
	return client.RetriesFor(err), after
}

// unlist takes d out of the tag at once, and deletes the index that listed it.
// It does not wait: as long as the manifest exists, other writers put it back.
func (t referrersTag) unlist(ctx context.Context, d digest.Digest) error {
	return client.Retry(ctx, func() error {
		old, err := t.Read(ctx)
		if err != nil || !oci.Lists(old.Entries, d) {
			return err
		}
		if !old.Unique {
			tagged, err := store.TagsByDigest(ctx, t.repo)
			if err != nil || tagged[old.Digest].ByUser() {
				return err // the index is somebody's, and goes on blocking the delete
			}
		}
		rest := slices.DeleteFunc(old.Entries, func(e oci.Descriptor) bool { return e.Digest == d })
		if len(rest) == 0 && t.Remove(ctx, old.Digest) == nil {
			return nil
		}
		if _, err := t.Write(ctx, rest, old); err != nil {
			return err
		}
		return t.Delete(ctx, old.Digest)
	})
}
