// Package upload sends one blob to a registry: by a mount, in a single request, or in
// a session that is chunked and resumed as the registry requires.
package upload

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"sync/atomic"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"
	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/affix-oci/affix/internal/budget"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/internal/store/registry/transport"
)

const (
	// smallBlob is the most that is sent from memory, in a single request.
	smallBlob = 256 << 10
	// maxLargeUploads keeps bandwidth on a few blobs, so that a cut loses little.
	maxLargeUploads = 16
)

// ErrEmptyBlobRefused reports a registry that cannot store an empty file.
var ErrEmptyBlobRefused = fault.Unsupported.Errorf("the registry refuses blobs of zero bytes")

// Uploader sends blobs to one repository, and remembers what each upload shows of the registry.
type Uploader struct {
	api        *client.Repository
	stat       StatFunc
	largeSlots chan struct{}

	noSinglePost atomic.Bool
	noMounts     atomic.Bool
	habits       habits
}

// StatFunc asks the repository for the size of a blob.
type StatFunc func(context.Context, digest.Digest) (int64, error)

// New returns an uploader. A chunkSize of zero sends each large blob as one stream.
func New(api *client.Repository, stat StatFunc, chunkSize int64) *Uploader {
	return &Uploader{api: api, stat: stat, largeSlots: make(chan struct{}, maxLargeUploads), habits: habits{chunkSize: chunkSize}}
}

// From says where else a blob is. Both fields are optional.
type From struct {
	// Mount is a repository of the same registry that has it.
	Mount string
	// Registry is the other registry that its content is read from.
	Registry *client.Client
}

// Put stores blob unless it is there.
func (up *Uploader) Put(ctx context.Context, blob store.Blob, from From) (digest.Digest, error) {
	if blob.Digest == "" && blob.Size <= smallBlob {
		var err error
		blob.Digest, err = hash(ctx, blob, io.Discard)
		if err != nil {
			return "", err
		}
	}
	stage, err := up.put(ctx, &blob, from)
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

// hasBlob treats a refused request as "not there". The upload that follows reports the real error.
// An answer with another size counts so too, since it may be the page of a proxy.
func (up *Uploader) hasBlob(ctx context.Context, d digest.Digest, size int64) (bool, error) {
	found, err := up.stat(ctx, d)
	if client.Refusal(err).Final() {
		return false, nil
	}
	return err == nil && (found <= 0 || found == size), err
}

func (up *Uploader) put(ctx context.Context, blob *store.Blob, from From) (progress.Stage, error) {
	var session *Session
	if blob.Digest != "" {
		if !blob.Absent {
			if exists, err := up.hasBlob(ctx, blob.Digest, blob.Size); exists || err != nil {
				return progress.Exists, err
			}
		}
		var mounted bool
		mounted, session = up.mount(ctx, blob.Descriptor, from.Mount)
		if mounted {
			return progress.Mounted, nil
		}
	}
	if blob.Size > smallBlob {
		return up.uploadLarge(ctx, blob, from, session)
	}
	err := up.uploadSmall(ctx, *blob, session)
	if answer := client.Refusal(err); answer.HasStatus(http.StatusRequestEntityTooLarge) && !answer.OverQuota() {
		return up.uploadLarge(ctx, blob, from, nil)
	}
	return progress.Done, err
}

// mount links a blob from another repository of this registry. A registry that
// declines may open an upload session instead.
func (up *Uploader) mount(ctx context.Context, blob oci.Descriptor, from string) (mounted bool, opened *Session) {
	if from == "" || up.noMounts.Load() {
		return false, nil
	}
	query := url.Values{"mount": {string(blob.Digest)}, "from": {from}}
	request := up.api.Request(http.MethodPost, "blobs/uploads/?"+query.Encode())
	request.Scopes = append(request.Scopes, auth.ScopeRepository(from, auth.ActionPull))
	got, err := up.api.Call(transport.WithPatience(ctx, blob.Size), request, 0) // some registries copy it
	if err != nil {
		logrus.Debugf("mount refused, uploading instead: %v", err)
		up.noMounts.CompareAndSwap(false, ctx.Err() == nil)
		return false, nil
	}
	if got.Status == http.StatusCreated {
		return true, nil
	}
	opened, _ = up.sessionFrom(got) // without one, the upload opens its own
	return false, opened
}

func (up *Uploader) uploadSmall(ctx context.Context, blob store.Blob, s *Session) error {
	defer func() { s.Cancel(ctx) }()
	ctx, release, err := budget.Blob(ctx, blob.Size)
	if err != nil {
		return err
	}
	defer release()
	blob.Progress.Report(blob.Descriptor, progress.Started)
	data, err := blob.Bytes(ctx, smallBlob)
	if err != nil {
		return err
	}
	if s == nil && !up.noSinglePost.Load() {
		var stored bool
		stored, s, err = up.SinglePost(ctx, blob.Digest, data)
		if stored {
			return nil
		}
		answer := client.Refusal(err)
		if wantsLogin := answer.Header.Get("WWW-Authenticate") != ""; ctx.Err() != nil || wantsLogin || answer.PushesBack() || answer.OverQuota() {
			return cmp.Or(err, ctx.Err())
		}
		// A denial may be about this content alone. Opening a session then tells whether any upload is allowed.
		if !fault.Unauthorized.Matches(err) {
			up.noSinglePost.Store(true)
		}
	}
	send := func() (err error) {
		if s == nil {
			s, err = up.OpenSession(ctx)
			if err != nil {
				return err
			}
		}
		if err = s.Finish(ctx, blob.Digest, data); err != nil {
			s.Cancel(ctx)
			s = nil
		}
		return err
	}
	if err = client.Retry(ctx, send); sessionLost(err) {
		err = client.Retry(ctx, send)
	}
	if client.Refusal(err).OverQuota() {
		return err
	}
	if blob.Size == 0 && client.Refusal(err).HasStatus(http.StatusBadRequest, http.StatusNotFound, http.StatusInternalServerError) && !client.Refusal(err).HasCode("NAME_UNKNOWN", "NAME_INVALID") {
		return fmt.Errorf("%w: %w", ErrEmptyBlobRefused, err)
	}
	return err
}

// SinglePost offers a whole blob in the request that opens an upload. A
// registry that ignores the offer opens a session as usual.
func (up *Uploader) SinglePost(ctx context.Context, d digest.Digest, data []byte) (stored bool, s *Session, err error) {
	request := up.api.Request(http.MethodPost, "blobs/uploads/?digest="+url.QueryEscape(string(d))).WithBytes(oci.MediaTypeBytes, data)
	var got client.Answer
	var refused error
	err = client.Retry(ctx, func() error {
		got, refused = up.api.CallOnce(ctx, request, 0)
		if client.Refusal(refused).PushesBack() {
			return refused
		}
		return nil
	})
	if err = errors.Join(err, refused); err != nil || got.Status == http.StatusCreated {
		return err == nil, nil, err
	}
	s, err = up.sessionFrom(got)
	return false, s, err
}
