package upload

import (
	"context"
	"errors"
	"io"
	"sync"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/store"
)

var errAlreadyStored = errors.New("the registry has the blob")

// source feeds an upload, from any offset and as often as it takes. It checks
// content that comes from another store, and hashes a local file while it is sent.
type source struct {
	blob store.Blob
	// abort ends the upload with a cause that no retry can cure.
	abort context.CancelCauseFunc

	hashed chan struct{} // closed once known is set
	known  digest.Digest

	mu       sync.Mutex
	moved    *sync.Cond
	braked   bool
	ahead    int64 // how far hashAhead has come
	sent     int64 // the furthest byte handed to a request
	verifier digest.Digester
	// parked is the content where the last chunk ended, for the next chunk to go on with.
	parked *content
}

// content is the blob, open from some offset to its end.
type content struct {
	io.ReadCloser
	at     int64
	cancel context.CancelFunc
}

func (c *content) close() {
	if c != nil {
		_ = c.Close() // it was only read
		c.cancel()
	}
}

// park keeps c for the next chunk, and returns the content that was kept before.
func (s *source) park(c *content) *content {
	s.mu.Lock()
	defer s.mu.Unlock()
	before := s.parked
	s.parked = c
	return before
}

func newSource(blob store.Blob, abort context.CancelCauseFunc) *source {
	s := &source{blob: blob, abort: abort, known: blob.Digest, hashed: make(chan struct{})}
	s.moved = sync.NewCond(&s.mu)
	if blob.Digest != "" {
		close(s.hashed)
		if blob.Origin != nil {
			s.verifier = blob.Digest.Algorithm().Digester()
		}
	}
	return s
}

// hashAhead computes the digest beside the upload, and aborts the upload if the
// registry has the blob. Until that is known, the upload is held to a quarter
// of what has been hashed, so that even a fast link sends little in vain.
func (s *source) hashAhead(ctx context.Context, exists func(context.Context, digest.Digest, int64) (bool, error)) {
	s.braked = true
	go func() {
		defer s.releaseBrake()
		d, err := hash(ctx, s.blob, store.WriterFunc(func(p []byte) (int, error) {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.ahead += int64(len(p))
			s.moved.Broadcast()
			return len(p), nil
		}))
		if err != nil {
			s.abort(err)
			return
		}
		s.known = d
		close(s.hashed)
		if stored, _ := exists(ctx, d, s.blob.Size); stored { // if the question fails, the upload goes on
			s.abort(errAlreadyStored)
			return
		}
		desc := s.blob.Descriptor
		desc.Digest = d
		s.blob.Progress.Report(desc, progress.Started)
	}()
}

func (s *source) releaseBrake() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.braked = false
	s.moved.Broadcast()
}

func (s *source) digest(ctx context.Context) (digest.Digest, error) {
	select {
	case <-s.hashed:
		return s.known, nil
	case <-ctx.Done():
		return "", ctx.Err()
	}
}

func (s *source) furthest() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.sent
}

// pass waits until data, which starts at the offset at, may be sent. It hashes new bytes, and
// fails on the last of them if the digest is wrong, so that the upload is never closed.
func (s *source) pass(at int64, data []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	end := at + int64(len(data))
	for s.braked && end > s.ahead/4 {
		s.moved.Wait()
	}
	if end <= s.sent {
		return nil
	}
	fresh := data[s.sent-at:]
	s.sent = end
	if s.verifier == nil {
		return nil
	}
	_, _ = s.verifier.Hash().Write(fresh) // a hash never fails
	if end < s.blob.Size {
		return nil
	}
	return oci.Verify(s.known, s.verifier.Digest())
}

// section returns a request body that opens the content when it is first read.
func (s *source) section(ctx context.Context, from, to int64) io.ReadCloser {
	b := &section{source: s, upload: ctx, at: from, end: to}
	b.ctx, b.cancel = context.WithCancel(ctx)
	return b
}

type section struct {
	source *source
	// upload lasts as long as the whole upload, and ctx until this body is closed.
	upload, ctx context.Context
	cancel      context.CancelFunc
	at, end     int64

	mu      sync.Mutex // net/http may close a body while it is being read
	content *content
	// detach keeps the end of this body from cancelling its content.
	detach func() bool
}

func (b *section) Read(p []byte) (int, error) {
	if b.at == b.end {
		return 0, io.EOF
	}
	n, err := b.readContent(p[:min(int64(len(p)), b.end-b.at)])
	if err == nil {
		err = b.source.pass(b.at, p[:n])
	}
	if b.ctx.Err() != nil {
		return 0, b.ctx.Err()
	}
	if err != nil {
		b.source.abort(err)
		return 0, err
	}
	b.at += int64(n)
	b.source.blob.Progress.Moved(b.source.blob.Descriptor, b.at)
	return n, nil
}

func (b *section) readContent(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if err := b.ctx.Err(); err != nil {
		return 0, err
	}
	if b.content == nil {
		if err := b.open(); err != nil {
			return 0, err
		}
	}
	blob := b.source.blob
	n, err := io.ReadAtLeast(b.content, p, 1)
	if errors.Is(err, io.EOF) {
		return 0, store.SizeMismatch(blob.Descriptor, b.at)
	}
	b.content.at += int64(n)
	if b.content.at == b.end && b.end < blob.Size && b.detach() {
		b.source.park(b.content).close()
		b.content = nil
	}
	return n, err
}

// open takes up the content where the last chunk left it, or else opens it anew.
func (b *section) open() error {
	parked := b.source.park(nil)
	if parked != nil && parked.at == b.at {
		b.content, b.detach = parked, context.AfterFunc(b.ctx, parked.cancel)
		return nil
	}
	parked.close()
	ctx, cancel := context.WithCancel(b.upload)
	b.detach = context.AfterFunc(b.ctx, cancel)
	r, err := b.source.blob.Open(ctx, b.at, b.source.blob.Size)
	if err == nil {
		b.content = &content{r, b.at, cancel}
	}
	return err
}

func (b *section) Close() error {
	b.cancel()
	b.mu.Lock()
	defer b.mu.Unlock()
	b.content.close()
	b.content = nil
	return nil
}
