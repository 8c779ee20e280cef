package readahead

import (
	"context"
	"io"
	"runtime/debug"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"
)

const (
	// pieceSize is large enough that a range takes longer to arrive than to ask for.
	pieceSize = 4 << 20
	// budgetSize is the most that all readers of the process hold together.
	budgetSize = 64 << 20
	// leastCost is what a tiny piece counts as, which bounds the requests in flight.
	leastCost = budgetSize / 256
)

var (
	budget  = semaphore.NewWeighted(budgetSize)
	buffers = sync.Pool{New: func() any { return new([pieceSize]byte) }}
	// By default Go lets garbage grow as large as the live heap, which would
	// double the budget. The buffers hold no pointers, so collecting more often is cheap.
	collectSooner = sync.OnceFunc(func() { debug.SetGCPercent(40) })
)

// piece is a range of a blob that is fetched into memory. It can be read while it arrives.
type piece struct {
	span   *span
	start  int64
	data   []byte
	filled atomic.Int64

	cancel context.CancelFunc
	grown  chan struct{}
	done   chan struct{} // closed when the fetch has ended, with or without all the data
}

// startPiece fetches the next range of s. It returns nil if the budget is spent.
// It never waits for the budget, so readers cannot block each other.
func startPiece(ctx context.Context, s *span) *piece {
	size := min(pieceSize, s.blob.Size-s.next)
	if !budget.TryAcquire(max(size, leastCost)) {
		return nil
	}
	p := &piece{span: s, start: s.next, grown: make(chan struct{}, 1), done: make(chan struct{})}
	if size > leastCost {
		collectSooner()
	}
	if size == pieceSize {
		p.data = buffers.Get().(*[pieceSize]byte)[:]
	} else {
		p.data = make([]byte, size)
	}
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
	if len(p.data) == pieceSize {
		buffers.Put((*[pieceSize]byte)(p.data))
	}
	budget.Release(max(int64(len(p.data)), leastCost))
}
