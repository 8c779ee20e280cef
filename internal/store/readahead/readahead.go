// Package readahead reads blobs in order for a consumer that cannot seek, such as
// an upload or an archive. It starts with one stream. If the consumer spends most
// of its time waiting, it fetches the ranges ahead over more connections. All
// readers of a run share one fixed budget of memory.
package readahead

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"github.com/affix-oci/affix/internal/budget"
	"github.com/affix-oci/affix/internal/store"
)

// socketBuffers is what an upload may swallow at once, however slow the registry is.
const socketBuffers = 6 << 20

// Reader returns the content of its blobs one after the other, unverified. It is
// not safe for concurrent use; cancel its context to interrupt a Read.
type Reader struct {
	ctx    context.Context
	budget *budget.Budget
	// spans holds what is left to read. The first is being read.
	spans []*span
	// planned is the number of spans for which no more pieces are to be started.
	planned int
	// pieces holds the ranges that were started, in the order of reading.
	pieces []*piece
	// stream, if open, has the rest of the first span.
	stream   io.ReadCloser
	pace     pace
	lastRead time.Time
}

// span is the unread part of one blob.
type span struct {
	blob store.Blob
	at   int64
	// next is where the next piece starts.
	next         int64
	servesRanges atomic.Bool
	// streamOnly is set once a piece has failed.
	streamOnly bool
}

func (s *span) isSmall() bool { return s.blob.Size <= pieceSize }

// ForUpload returns blob with content that is read ahead. The upload's own
// connection may be the limit, so streams are added a few at a time.
func ForUpload(blob store.Blob) store.Blob {
	if blob.Size <= socketBuffers+2*pieceSize {
		return blob // it would be over before more streams could help
	}
	ahead := blob
	ahead.Open = func(ctx context.Context, from, to int64) (io.ReadCloser, error) {
		if to < blob.Size {
			return blob.Open(ctx, from, to)
		}
		return &Reader{ctx: ctx, budget: budget.From(ctx), spans: []*span{{blob: blob, at: from, next: from}}, pace: pace{firstWidth: 4, skip: socketBuffers}}, nil
	}
	return ahead
}

// ForArchive reads many blobs. Small ones are always fetched ahead, each with one request.
func ForArchive(ctx context.Context, blobs []store.Blob) *Reader {
	r := &Reader{ctx: ctx, budget: budget.From(ctx), pace: pace{firstWidth: maxWidth}}
	for _, blob := range blobs {
		if blob.Size > 0 {
			r.spans = append(r.spans, &span{blob: blob})
		}
	}
	return r
}

// Read never returns bytes of two blobs at once.
func (r *Reader) Read(p []byte) (int, error) {
	if len(r.spans) == 0 {
		return 0, io.EOF
	}
	s, start := r.spans[0], time.Now()
	r.fetchAhead()
	n, err := r.read(s, p[:min(int64(len(p)), s.blob.Size-s.at)])
	// The very first read shows how far away the source is, and not how fast.
	if !s.isSmall() && !r.lastRead.IsZero() {
		r.pace.record(n, time.Since(start), start.Sub(r.lastRead))
	}
	r.advance(s, n)
	r.lastRead = time.Now()
	return n, err
}

func (r *Reader) read(s *span, p []byte) (int, error) {
	if len(r.pieces) > 0 && r.pieces[0].span == s {
		first := r.pieces[0]
		// An open stream is given up only for bytes that are there. The piece may
		// be waiting for the very slot of the host's limit that the stream holds.
		data := first.arrived(s.at)
		if r.stream == nil {
			data = first.await(s.at)
		}
		if data != nil {
			r.closeStream()
			return copy(p, data), nil
		}
		if first.failed() {
			s.streamOnly = true
			r.releaseWhile(func(p *piece) bool { return p.span == s })
		}
	}
	if r.stream == nil {
		stream, err := s.blob.Open(r.ctx, s.at, s.blob.Size)
		if err != nil {
			return 0, err
		}
		r.stream = stream
	}
	n, err := io.ReadAtLeast(r.stream, p, min(1, len(p)))
	if errors.Is(err, io.EOF) {
		err = store.SizeMismatch(s.blob.Descriptor, s.at)
	}
	return n, err
}

// advance moves past n bytes, and frees what lies behind.
func (r *Reader) advance(s *span, n int) {
	s.at += int64(n)
	r.releaseWhile(func(p *piece) bool { return p.span == s && p.end() <= s.at })
	if s.at == s.blob.Size {
		r.closeStream()
		r.spans, r.planned = r.spans[1:], max(0, r.planned-1)
	}
}

// fetchAhead starts pieces in the order of reading, as far as the pace and the budget allow.
func (r *Reader) fetchAhead() {
	for ; r.planned < len(r.spans); r.planned++ {
		s := r.spans[r.planned]
		started := len(r.pieces) > 0 && r.pieces[len(r.pieces)-1].span == s
		if r.planned == 0 && !started {
			s.next = s.at
			if r.stream != nil {
				s.next += pieceSize // the stream covers the time that a new request takes
			}
		}
		for s.next < s.blob.Size && !s.streamOnly {
			// A registry without ranges answers each with the whole blob, so one piece goes first.
			if !s.isSmall() && (len(r.pieces) >= r.pace.width || started && !s.servesRanges.Load()) {
				return
			}
			p := startPiece(r.ctx, r.budget, s)
			if p == nil {
				return
			}
			r.pieces, started = append(r.pieces, p), true
		}
	}
}

func (r *Reader) releaseWhile(unneeded func(*piece) bool) {
	for len(r.pieces) > 0 && unneeded(r.pieces[0]) {
		r.pieces[0].release()
		r.pieces = slices.Delete(r.pieces, 0, 1)
	}
}

func (r *Reader) closeStream() {
	if r.stream != nil {
		_ = r.stream.Close()
		r.stream = nil
	}
}

// Close ends all requests and frees the reader's part of the budget.
func (r *Reader) Close() error {
	r.closeStream()
	r.releaseWhile(func(*piece) bool { return true })
	r.spans = nil
	return nil
}
