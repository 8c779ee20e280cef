package registry

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store/registry/client"
)

// ErrUntried reports a trial that could not be made.
var ErrUntried = errors.New("not tried")

// IsTransient reports whether err says nothing lasting about the registry.
func IsTransient(err error) bool { return client.RetriesFor(err) > 0 }

// Trial sends single requests with none of the fallbacks that a Repository
// adds, to show what the registry itself does.
type Trial struct{ Repository *Repository }

// SinglePost uploads a blob in one request.
func (t Trial) SinglePost(ctx context.Context, data []byte) error {
	stored, s, err := t.Repository.singlePost(ctx, digest.FromBytes(data), data)
	s.cancel(ctx)
	if err == nil && !stored {
		return errors.New("the body is ignored")
	}
	return err
}

// Upload sends a blob in the given PATCH requests, or with none in the closing PUT.
func (t Trial) Upload(ctx context.Context, data []byte, patches int) error {
	s, err := t.Repository.openSession(ctx)
	if err != nil {
		return err
	}
	defer s.cancel(ctx)
	if patches > 1 && s.minChunk > int64(len(data)/patches) {
		return fmt.Errorf("%w: chunks must have at least %d bytes", ErrUntried, s.minChunk)
	}
	for i := range patches {
		if err := s.patchBytes(ctx, data[s.offset:(i+1)*len(data)/patches], patches > 1); err != nil {
			return err
		}
	}
	return s.finish(ctx, digest.FromBytes(data), s.request(http.MethodPut).WithBytes(oci.MediaTypeBytes, data[s.offset:]))
}

// UploadStatus starts an upload, asks how far it is, and cancels it.
func (t Trial) UploadStatus(ctx context.Context, data []byte) error {
	s, err := t.Repository.openSession(ctx)
	if err != nil {
		return err
	}
	defer s.cancel(ctx)
	// After a cut, all that a client has is the location from before it.
	before := *s
	if err := s.patchBytes(ctx, data, false); err != nil {
		return err
	}
	if !before.resume(ctx, s.offset) || before.offset != s.offset {
		return errors.New("the offset is not told, or is wrong")
	}
	return nil
}

func (s *session) patchBytes(ctx context.Context, data []byte, chunked bool) error {
	patch, end := s.request(http.MethodPatch).WithBytes(oci.MediaTypeBytes, data), s.offset+int64(len(data))
	if chunked {
		patch = patch.With("Content-Range", fmt.Sprintf("%d-%d", s.offset, end-1))
	}
	got, err := s.repo.api.CallOnce(ctx, patch, 0)
	s.follow(got)
	s.offset = end
	return err
}

// ConditionalPut writes m to a tag that exists, under an If-Match that cannot hold.
func (t Trial) ConditionalPut(ctx context.Context, m *oci.Manifest, tag string) error {
	_, err := t.Repository.api.Call(ctx, t.Repository.putRequest(m, tag).With("If-Match", `"`+string(absentDigest)+`"`), 0)
	if client.Refusal(err).HasStatus(http.StatusPreconditionFailed) {
		return nil
	}
	if err == nil {
		return errors.New("the precondition is ignored")
	}
	return err
}

// DeleteTag sends DELETE for a tag, whatever that does to its manifest.
func (t Trial) DeleteTag(ctx context.Context, tag string) error {
	return t.Repository.deleteReference(ctx, tag)
}
