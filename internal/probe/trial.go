package probe

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/internal/store/registry/referrers"
	"github.com/affix-oci/affix/internal/store/registry/upload"
)

// errUntried reports a trial that could not be made.
var errUntried = errors.New("not tried")

// isTransient reports whether err says nothing lasting about the registry.
func isTransient(err error) bool { return client.RetriesFor(err) > 0 }

// trial sends single requests with none of the fallbacks that the store
// adds, to show what the registry itself does.
type trial struct {
	api     *client.Repository
	uploads *upload.Uploader
}

// SinglePost uploads a blob in one request.
func (t trial) SinglePost(ctx context.Context, data []byte) error {
	stored, s, err := t.uploads.SinglePost(ctx, digest.FromBytes(data), data)
	s.Cancel(ctx)
	if err == nil && !stored {
		return errors.New("the registry ignores the body of the POST")
	}
	return err
}

// Upload sends a blob in the given PATCH requests, or with none in the closing PUT.
func (t trial) Upload(ctx context.Context, data []byte, patches int) error {
	s, err := t.uploads.OpenSession(ctx)
	if err != nil {
		return err
	}
	defer s.Cancel(ctx)
	if patches > 1 && s.MinChunk() > int64(len(data)/patches) {
		return fmt.Errorf("%w: chunks must have at least %d bytes", errUntried, s.MinChunk())
	}
	for i := range patches {
		if err := s.Patch(ctx, data[s.Offset():(i+1)*len(data)/patches], patches > 1); err != nil {
			return err
		}
	}
	return s.Finish(ctx, digest.FromBytes(data), data[s.Offset():])
}

// UploadStatus starts an upload, asks how far it is, and cancels it.
func (t trial) UploadStatus(ctx context.Context, data []byte) error {
	s, err := t.uploads.OpenSession(ctx)
	if err != nil {
		return err
	}
	defer s.Cancel(ctx)
	// After a broken connection, a client has only the location from before it.
	before := *s
	if err := s.Patch(ctx, data, false); err != nil {
		return err
	}
	if !before.Resume(ctx, s.Offset()) || before.Offset() != s.Offset() {
		return errors.New("the registry reports no offset, or a wrong one")
	}
	return nil
}

// ConditionalPut writes m to an existing tag, with an If-Match that the registry should reject.
func (t trial) ConditionalPut(ctx context.Context, m *oci.Manifest, tag string) error {
	put := t.api.Request(http.MethodPut, "manifests/"+tag).WithBytes(m.MediaType, m.Raw)
	_, err := t.api.Call(ctx, put.With("If-Match", `"`+string(referrers.AbsentDigest)+`"`), 0)
	if client.Refusal(err).HasStatus(http.StatusPreconditionFailed) {
		return nil
	}
	if err == nil {
		return errors.New("the registry ignores If-Match")
	}
	return err
}

// DeleteTag sends DELETE for a tag, whatever that does to its manifest.
func (t trial) DeleteTag(ctx context.Context, tag string) error {
	_, err := t.api.Call(ctx, t.api.Request(http.MethodDelete, "manifests/"+tag), 0)
	return err
}
