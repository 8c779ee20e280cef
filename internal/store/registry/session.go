package registry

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

// session is an open upload.
type session struct {
	repo     *Repository
	location *url.URL
	offset   int64
	minChunk int64
	resumed  bool // its offset came from the registry
	closed   bool
}

// openSession makes one attempt. An interrupt does not cut it short, or the
// session might be opened without our learning where to cancel it.
func (r *Repository) openSession(ctx context.Context) (*session, error) {
	ctx, release, err := r.api.Reserve(ctx)
	if err != nil {
		return nil, err
	}
	defer release()
	lingering, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(cancelTimeout, cancel) })()
	got, err := r.api.CallOnce(lingering, r.api.Request(http.MethodPost, "blobs/uploads/"), 0)
	if err != nil {
		return nil, err
	}
	return r.sessionFrom(got)
}

func (r *Repository) sessionFrom(got client.Answer) (*session, error) {
	s := &session{repo: r}
	s.minChunk, _ = strconv.ParseInt(got.Header.Get("OCI-Chunk-Min-Length"), 10, 64)
	if s.follow(got); s.location == nil {
		return nil, fmt.Errorf("POST %s: the registry answered %d without an upload location", transport.Redact(got.URL), got.Status)
	}
	return s, nil
}

// follow moves to the location that an answer names, if it names one.
func (s *session) follow(got client.Answer) {
	if header := got.Header.Get("Location"); header != "" {
		if location, err := got.URL.Parse(header); err == nil {
			s.location = location
		}
	}
}

func (s *session) request(method string) client.Request {
	return s.repo.api.RequestURL(method, s.location.String())
}

// finish sends put, which closes the upload, with the digest added to its URL.
func (s *session) finish(ctx context.Context, d digest.Digest, put client.Request) error {
	separator := "?"
	if s.location.RawQuery != "" {
		separator = "&"
	}
	put.URL += separator + "digest=" + url.QueryEscape(string(d))
	got, err := s.repo.api.CallOnce(ctx, put, 0)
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

// resume asks how much the registry has, and reports whether the upload can go on from there.
func (s *session) resume(ctx context.Context, sent int64) bool {
	got, err := s.repo.api.CallOnce(ctx, s.request(http.MethodGet), 0)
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

// cancel frees what an unfinished session holds, even after an interrupt.
func (s *session) cancel(ctx context.Context) {
	if s == nil || s.closed {
		return
	}
	s.closed = true
	ctx, stop := context.WithTimeout(context.WithoutCancel(ctx), cancelTimeout)
	defer stop()
	_, err := s.repo.api.CallOnce(ctx, s.request(http.MethodDelete), 0)
	if client.Refusal(err).Final() {
		// After a cut PATCH the location is stale, and the status names the current one.
		if got, statusErr := s.repo.api.CallOnce(ctx, s.request(http.MethodGet), 0); statusErr == nil {
			s.follow(got)
			_, err = s.repo.api.CallOnce(ctx, s.request(http.MethodDelete), 0)
		}
	}
	if err != nil {
		logrus.Debugf("an upload could not be cancelled: %v", err)
	}
}
