package upload

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"time"

	"github.com/opencontainers/go-digest"
	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store/registry/client"
	"github.com/affix-oci/affix/internal/store/registry/transport"
)

const cancelTimeout = 2 * time.Second

// Session is an open upload.
type Session struct {
	up       *Uploader
	location *url.URL
	offset   int64
	minChunk int64
	resumed  bool // its offset came from the registry
	closed   bool
}

// OpenSession makes one attempt. An interrupt does not cut it short, or the
// session might be opened without our learning where to cancel it.
func (up *Uploader) OpenSession(ctx context.Context) (*Session, error) {
	ctx, release, err := up.api.Reserve(ctx)
	if err != nil {
		return nil, err
	}
	defer release()
	lingering, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(cancelTimeout, cancel) })()
	got, err := up.api.CallOnce(lingering, up.api.Request(http.MethodPost, "blobs/uploads/"), 0)
	if err != nil {
		return nil, err
	}
	return up.sessionFrom(got)
}

func (up *Uploader) sessionFrom(got client.Answer) (*Session, error) {
	s := &Session{up: up}
	s.minChunk, _ = strconv.ParseInt(got.Header.Get("OCI-Chunk-Min-Length"), 10, 64)
	s.follow(got)
	if s.location == nil {
		return nil, fmt.Errorf("POST %s: the registry answered %d without an upload location", transport.Redact(got.URL), got.Status)
	}
	return s, nil
}

// follow moves to the location that an answer names, if it names one.
func (s *Session) follow(got client.Answer) {
	if header := got.Header.Get("Location"); header != "" {
		if location, err := got.URL.Parse(header); err == nil {
			s.location = location
		}
	}
}

func (s *Session) request(method string) client.Request {
	return s.up.api.RequestURL(method, s.location.String())
}

// Offset is how many bytes the registry has.
func (s *Session) Offset() int64 { return s.offset }

// MinChunk is the least size of a chunk, if the registry names one.
func (s *Session) MinChunk() int64 { return s.minChunk }

// Finish closes the upload with the rest of its content.
func (s *Session) Finish(ctx context.Context, d digest.Digest, rest []byte) error {
	return s.finish(ctx, d, s.request(http.MethodPut).WithBytes(oci.MediaTypeBytes, rest))
}

// finish sends put, which closes the upload, with the digest added to its URL.
func (s *Session) finish(ctx context.Context, d digest.Digest, put client.Request) error {
	separator := "?"
	if s.location.RawQuery != "" {
		separator = "&"
	}
	put.URL += separator + "digest=" + url.QueryEscape(string(d))
	got, err := s.up.api.CallOnce(ctx, put, 0)
	if err != nil {
		return err
	}
	s.closed = true
	if stored, ok := oci.AsDigest(got.Header.Get(client.DigestHeader)); ok && stored.Algorithm() == d.Algorithm() {
		return oci.Verify(d, stored)
	}
	return nil
}

var rangePattern = regexp.MustCompile(`^(?:bytes=)?0-(\d{1,18})$`)

// parseOffset reads the Range of an upload. "0-0" is what registries say of an
// empty upload too, so it tells nothing.
func parseOffset(header string) (int64, bool) {
	match := rangePattern.FindStringSubmatch(header)
	if match == nil {
		return 0, false
	}
	last, err := strconv.ParseInt(match[1], 10, 64)
	return last + 1, err == nil && last > 0
}

// Resume asks how much the registry has, and reports whether the upload can go on from there.
func (s *Session) Resume(ctx context.Context, sent int64) bool {
	got, err := s.up.api.CallOnce(ctx, s.request(http.MethodGet), 0)
	if err != nil {
		return false
	}
	s.follow(got)
	offset, ok := parseOffset(got.Header.Get("Range"))
	if !ok || offset > sent || offset < s.offset {
		return false
	}
	s.offset, s.resumed = offset, true
	return true
}

// Cancel frees what an unfinished session holds, even after an interrupt.
func (s *Session) Cancel(ctx context.Context) {
	if s == nil || s.closed {
		return
	}
	s.closed = true
	ctx, stop := context.WithTimeout(context.WithoutCancel(ctx), cancelTimeout)
	defer stop()
	_, err := s.up.api.CallOnce(ctx, s.request(http.MethodDelete), 0)
	if client.Refusal(err).Final() {
		// After a cut PATCH the location is stale, and the status names the current one.
		if got, statusErr := s.up.api.CallOnce(ctx, s.request(http.MethodGet), 0); statusErr == nil {
			s.follow(got)
			_, err = s.up.api.CallOnce(ctx, s.request(http.MethodDelete), 0)
		}
	}
	if err != nil {
		logrus.Debugf("an upload could not be cancelled: %v", err)
	}
}

// Patch appends data, with its range if it is one of several chunks.
func (s *Session) Patch(ctx context.Context, data []byte, chunked bool) error {
	patch, end := s.request(http.MethodPatch).WithBytes(oci.MediaTypeBytes, data), s.offset+int64(len(data))
	if chunked {
		patch = patch.With("Content-Range", fmt.Sprintf("%d-%d", s.offset, end-1))
	}
	got, err := s.up.api.CallOnce(ctx, patch, 0)
	s.follow(got)
	s.offset = end
	return err
}
