package readahead

import (
	"context"
	"io"
	"sync/atomic"

	"github.com/affix-oci/affix/internal/budget"
)

// pieceSize is large enough that a range takes longer to arrive than to ask for.
const pieceSize = 4 << 20

// piece is a range of a blob that is fetched into memory. It can be read while it arrives.
type piece struct {
	span   *span
	start  int64
	data   []byte
	filled atomic.Int64

	free   func() // gives data back to the system and the budget
	cancel context.CancelFunc
	grown  chan struct{}
	done   chan struct{} // closed when the fetch has ended, with or without all the data
}

// startPiece fetches the next range of s. It returns nil if the budget is spent.
// It never waits for the budget, so readers cannot block each other.
func startPiece(ctx context.Context, from *budget.Budget, s *span) *piece {
	size := min(pieceSize, s.blob.Size-s.next)
	release, ok := from.TryAhead(size)
	if !ok {
		return nil
	}
	data, free := allocate(int(size))
	p := &piece{span: s, start: s.next, data: data, free: func() { free(); release() }, grown: make(chan struct{}, 1), done: make(chan struct{})}
	s.next += size
	ctx, p.cancel = context.WithCancel(ctx)
	go p.fetch(ctx)
	return p
}

func (p *piece) end() int64 { return p.start + int64(len(p.data)) }

// fetch drops its error. The reader then asks for the same bytes as a stream, and reports what that says.
func (p *piece) fetch(ctx context.Context) {
	defer close(p.done)
	content, err := p.span.blob.Open(ctx, p.start, p.end())
	if err != nil {
		return
	}
	defer content.Close()
	for filled := 0; filled < len(p.data); {
		n, err := io.ReadAtLeast(content, p.data[filled:], 1)
		if err != nil {
			return
		}
		filled += n
		p.filled.Store(int64(filled))
		p.span.servesRanges.Store(true)
		select {
		case p.grown <- struct{}{}:
		default:
		}
	}
}

// arrived returns the bytes from the offset at that are there by now.
func (p *piece) arrived(at int64) []byte {
	filled := p.filled.Load()
	if at < p.start || at >= p.start+filled {
		return nil
	}
	return p.data[at-p.start : filled]
}

// await is arrived, but waits for at least one byte. It returns nil if the fetch has failed.
func (p *piece) await(at int64) []byte {
	for {
		if data := p.arrived(at); data != nil {
			return data
		}
		select {
		case <-p.grown:
		case <-p.done:
			return p.arrived(at)
		}
	}
}

func (p *piece) failed() bool {
	select {
	case <-p.done:
		return p.filled.Load() < int64(len(p.data))
	default:
		return false
	}
}

// release ends the fetch and gives the memory back to the budget.
func (p *piece) release() {
	// Cancelling a request that is about to end by itself would cost its connection.
	if p.filled.Load() < int64(len(p.data)) {
		p.cancel()
	}
	<-p.done
	p.cancel()
	p.free()
}
