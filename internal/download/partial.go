package download

import (
	"context"
	"encoding/binary"
	"io"
	"os"
	"sync/atomic"

	"github.com/affix-oci/affix/internal/store"
)

const (
	minPieceSize = 8 << 20
	maxPieces    = 1024
	counterSize  = 8
)

// partial is an unfinished file. Behind the content it keeps, for each piece, a
// count of the bytes written, so that it survives the process. The counts need
// no sync: the digest catches one that ran ahead of its data.
type partial struct {
	file     *os.File
	blob     store.Blob
	pieces   []*piece
	received atomic.Int64
}

type piece struct {
	start, next, end int64
	counterAt        int64
	complete         chan struct{}
}

func openPartial(f *os.File, blob store.Blob) (*partial, error) {
	pieceSize := max(minPieceSize, blob.Size/maxPieces+1)
	count := (blob.Size-1)/pieceSize + 1
	counters := make([]byte, count*counterSize)
	if _, err := f.ReadAt(counters, blob.Size); err != nil {
		clear(counters)
		if err := f.Truncate(0); err != nil {
			return nil, err
		}
		if _, err := f.WriteAt(counters, blob.Size); err != nil {
			return nil, err
		}
	}
	p := &partial{file: f, blob: blob}
	for i := range count {
		start := i * pieceSize
		size := min(pieceSize, blob.Size-start)
		written := int64(min(binary.BigEndian.Uint64(counters[i*counterSize:]), uint64(size)))
		next := &piece{start, start + written, start + size, blob.Size + i*counterSize, make(chan struct{})}
		if written == size {
			close(next.complete)
		}
		p.received.Add(written)
		p.pieces = append(p.pieces, next)
	}
	return p, nil
}

func (p *partial) missing() []*piece {
	var missing []*piece
	for _, piece := range p.pieces {
		if piece.next < piece.end {
			missing = append(missing, piece)
		}
	}
	return missing
}

// receive writes the rest of a piece from r.
func (p *partial) receive(ctx context.Context, piece *piece, r io.Reader) error {
	record := store.WriterFunc(func(data []byte) (int, error) {
		if _, err := p.file.WriteAt(data, piece.next); err != nil {
			return 0, err
		}
		piece.next += int64(len(data))
		if piece.next == piece.end {
			close(piece.complete)
		}
		p.blob.Progress.Moved(p.blob.Descriptor, p.received.Add(int64(len(data))))
		if _, err := p.file.WriteAt(binary.BigEndian.AppendUint64(nil, uint64(piece.next-piece.start)), piece.counterAt); err != nil {
			return 0, err
		}
		return len(data), ctx.Err()
	})
	if _, err := io.CopyBuffer(record, io.LimitReader(r, piece.end-piece.next), make([]byte, store.CopyBufferSize)); err != nil {
		return err
	}
	if piece.next < piece.end {
		return store.SizeMismatch(p.blob.Descriptor, piece.next)
	}
	return nil
}
