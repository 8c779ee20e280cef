package registry

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"
	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
)

const (
	// smallBlob is the most that is sent from memory, in a single request.
	smallBlob = 256 << 10
	// maxLargeUploads keeps bandwidth on a few blobs, so that a cut loses little.
	maxLargeUploads = 16
)

// uploadHabits is what earlier uploads have shown of the registry.
type uploadHabits struct {
	noSinglePost atomic.Bool
	noMounts     atomic.Bool
	large        chan struct{}

	mu        sync.Mutex
	chunkSize int64 // zero sends one stream
	noChunks  bool
	noPatch   bool
}

// PutBlob implements store.Store.
func (r *Repository) PutBlob(ctx context.Context, blob store.Blob) (digest.Digest, error) {
	if blob.Digest == "" && blob.Size <= smallBlob {
		var err error
		if blob.Digest, err = hash(ctx, blob, io.Discard); err != nil {
			return "", err
		}
	}
	stage, err := r.putBlob(ctx, &blob)
	if err != nil {
		return "", err
	}
	blob.Progress.Report(blob.Descriptor, stage)
	return blob.Digest, nil
}

func hash(ctx context.Context, blob store.Blob, w io.Writer) (digest.Digest, error) {
	blob.Progress = nil
	return blob.Stream(ctx, w)
}

// hasBlob takes a refusal as "no": the upload that follows says what is wrong.
func (r *Repository) hasBlob(ctx context.Context, d digest.Digest) (bool, error) {
	_, err := r.StatBlob(ctx, d)
	if client.Refusal(err).Final() {
		return false, nil
	}
	return err == nil, err
}

func (r *Repository) putBlob(ctx context.Context, blob *store.Blob) (progress.Stage, error) {
	var session *session
	if blob.Digest != "" {
		if !blob.Absent {
			if exists, err := r.hasBlob(ctx, blob.Digest); exists || err != nil {
				return progress.Exists, err
			}
		}
		var mounted bool
		if mounted, session = r.mount(ctx, *blob); mounted {
			return progress.Mounted, nil
		}
	}
	if blob.Size > smallBlob {
		return r.uploadLarge(ctx, blob, session)
	}
	blob.Progress.Report(blob.Descriptor, progress.Started)
	return progress.Done, r.uploadSmall(ctx, *blob, session)
}

// mount links a blob from another repository of this registry. A registry that
// declines may open an upload session instead.
func (r *Repository) mount(ctx context.Context, blob store.Blob) (mounted bool, opened *session) {
	origin, ok := blob.Origin.(*Repository)
	if !ok || origin.api.Host() != r.api.Host() || origin.api.Name == r.api.Name || r.uploads.noMounts.Load() {
		return false, nil
	}
	query := url.Values{"mount": {string(blob.Digest)}, "from": {origin.api.Name}}
	request := r.api.Request(http.MethodPost, "blobs/uploads/?"+query.Encode())
	request.Scopes = append(request.Scopes, auth.ScopeRepository(origin.api.Name, auth.ActionPull))
	got, err := r.api.Call(ctx, request, 0)
	if err != nil {
		logrus.Debugf("mount refused, uploading instead: %v", err)
		r.uploads.noMounts.Store(true)
		return false, nil
	}
	if got.Status == http.StatusCreated {
		return true, nil
	}
	opened, _ = r.sessionFrom(got) // without one, the upload opens its own
	return false, opened
}

func (r *Repository) uploadSmall(ctx context.Context, blob store.Blob, s *session) error {
	defer func() { s.cancel(ctx) }()
	data, err := blob.Bytes(ctx, smallBlob)
	if err != nil {
		return err
	}
	if s == nil && !r.uploads.noSinglePost.Load() {
		var stored bool
		if stored, s, err = r.singlePost(ctx, blob.Digest, data); stored {
			return nil
		}
		if fault.Unauthorized.Matches(err) || client.Refusal(err).PushesBack() {
			return err
		}
		r.uploads.noSinglePost.Store(true)
	}
	err = client.Retry(ctx, func() (err error) {
		if s == nil {
			if s, err = r.openSession(ctx); err != nil {
				return err
			}
		}
		if err = s.finish(ctx, blob.Digest, s.request(http.MethodPut).WithBytes(oci.MediaTypeBytes, data)); err != nil {
			s.cancel(ctx)
			s = nil
		}
		return err
	})
	if blob.Size == 0 && client.Refusal(err).HasStatus(http.StatusBadRequest, http.StatusNotFound, http.StatusInternalServerError) && !client.Refusal(err).HasCode("NAME_UNKNOWN", "NAME_INVALID") {
		return fmt.Errorf("%w: %w", ErrEmptyBlobRefused, err)
	}
	if client.Refusal(err).HasStatus(http.StatusRequestEntityTooLarge) {
		_, err = r.uploadLarge(ctx, &blob, nil)
	}
	return err
}

// singlePost offers a whole blob in the request that opens an upload. A
// registry that ignores the offer opens a session as usual.
func (r *Repository) singlePost(ctx context.Context, d digest.Digest, data []byte) (stored bool, s *session, err error) {
	request := r.api.Request(http.MethodPost, "blobs/uploads/?digest="+url.QueryEscape(string(d))).WithBytes(oci.MediaTypeBytes, data)
	var got client.Answer
	var refused error
	err = client.Retry(ctx, func() error {
		got, refused = r.api.CallOnce(ctx, request, 0)
		if client.Refusal(refused).PushesBack() {
			return refused
		}
		return nil
	})
	if err = errors.Join(err, refused); err != nil || got.Status == http.StatusCreated {
		return err == nil, nil, err
	}
	s, err = r.sessionFrom(got)
	return false, s, err
}
