package upload

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/budget"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/internal/store/registry/transport"
)

const (
	// From this size a request asks before it sends its body, so that a
	// refusal or an expired token costs a round trip and not the bytes.
	askFirstSize = 4 << 20
)

// large sends one large blob. Its default is what most registries take: one
// streamed PATCH, then an empty PUT.
type large struct {
	up       *Uploader
	source   *source
	session  *Session
	noResume bool
	restarts int // after a lost session, in the present way
	backoff  client.Backoff
	best     int64 // the furthest that any session got; only passing it is progress
	// The request in flight: its method, its size, and whether it is one of several chunks.
	method  string
	size    int64
	chunked bool
}

func (up *Uploader) uploadLarge(ctx context.Context, blob *store.Blob, from From, opened *Session) (progress.Stage, error) {
	u := &large{up: up, session: opened}
	defer func() { u.session.Cancel(ctx) }()
	if err := blob.Verifiable(); err != nil {
		return 0, err
	}
	select {
	case up.largeSlots <- struct{}{}:
		defer func() { <-up.largeSlots }()
	case <-ctx.Done():
		return 0, ctx.Err()
	}
	ctx, releaseShare, err := budget.Blob(ctx, 0)
	if err != nil {
		return 0, err
	}
	defer releaseShare()
	reserved, release, err := up.api.ReserveWith(ctx, from.Registry)
	if err != nil {
		return 0, err
	}
	defer release()
	ctx = reserved
	blob.Progress.Report(blob.Descriptor, progress.Started)

	sending, stop := context.WithCancelCause(ctx)
	u.source = newSource(*blob, stop)
	defer func() {
		stop(nil)
		u.source.park(nil).close()
	}()
	if blob.Digest == "" {
		u.source.hashAhead(sending, up.hasBlob)
	}
	err = u.run(sending)
	cause := context.Cause(sending)
	if errors.Is(cause, errAlreadyStored) {
		blob.Digest, _ = u.source.digest(ctx)
		return progress.Exists, nil
	}
	if err != nil {
		if cause != nil {
			return 0, cause
		}
		return 0, err
	}
	blob.Digest, err = u.source.digest(ctx)
	return progress.Done, err
}

func (u *large) run(ctx context.Context) error {
	for {
		err := u.advance(ctx)
		if err == nil || ctx.Err() != nil {
			return err
		}
		if u.adapt(err) {
			logrus.Debugf("starting the upload again in another way: %v", err)
			u.restart(ctx)
			continue
		}
		if err := u.backoff.Wait(ctx, err); err != nil {
			return u.up.habits.explain(err)
		}
		if u.method == http.MethodPut {
			// The registry may have stored the blob, and only its answer was lost.
			d, _ := u.source.digest(ctx)
			if exists, _ := u.up.hasBlob(ctx, d, u.source.blob.Size); exists {
				return nil
			}
		}
		u.resumeOrRestart(ctx, err)
	}
}

func (u *large) restart(ctx context.Context) {
	u.session.Cancel(ctx)
	u.session = nil
}

func (u *large) resumeOrRestart(ctx context.Context, err error) {
	if u.session == nil || client.Refusal(err).HasStatus(http.StatusTooManyRequests) {
		return // the request was not processed, so the session is unchanged
	}
	if u.noResume || !u.session.Resume(ctx, u.source.furthest()) {
		u.restart(ctx)
	} else if u.session.offset > u.best {
		u.backoff, u.best = client.Backoff{}, u.session.offset
	}
}

// advance takes the upload from where it stands to its end.
func (u *large) advance(ctx context.Context) (err error) {
	if u.session == nil {
		u.method = http.MethodPost
		u.session, err = u.up.OpenSession(ctx)
		if err != nil {
			return err
		}
	}
	s, total := u.session, u.source.blob.Size
	habits := &u.up.habits
	habits.mu.Lock()
	chunkSize, noPatch := habits.chunkSize, habits.noPatch
	habits.mu.Unlock()

	for !noPatch && s.offset < total {
		end := total
		if chunkSize > 0 {
			end = min(total, s.offset+max(chunkSize, s.minChunk))
		}
		u.method, u.size, u.chunked = http.MethodPatch, end-s.offset, chunkSize > 0
		patch := u.withContent(ctx, s.request(http.MethodPatch), s.offset, end)
		if u.chunked || s.offset > 0 {
			patch = patch.With("Content-Range", fmt.Sprintf("%d-%d", s.offset, end-1))
		}
		got, err := u.up.api.CallOnce(ctx, patch, 0)
		if err != nil {
			return err
		}
		s.follow(got)
		s.offset = end // the Range of the answer may be stale
	}
	d, err := u.source.digest(ctx)
	if err != nil {
		return err
	}
	u.method, u.size, u.chunked = http.MethodPut, total-s.offset, false
	patient := transport.WithPatience(ctx, total)
	return s.finish(patient, d, u.withContent(ctx, s.request(http.MethodPut), s.offset, total))
}

func (u *large) withContent(ctx context.Context, r client.Request, from, to int64) client.Request {
	r.Size = to - from
	r.Body = func() (io.ReadCloser, error) { return u.source.section(ctx, from, to), nil }
	if r.Size >= askFirstSize && r.Method == http.MethodPatch {
		r = r.With("Expect", "100-continue")
	}
	return r.With("Content-Type", oci.MediaTypeBytes)
}
