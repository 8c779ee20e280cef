package display

import (
	"context"
	"io"
	"io/fs"
	"os"
	"sync/atomic"
	"time"
)

type interruptibleReader struct {
	ctx context.Context
	r   io.Reader
}

func (i interruptibleReader) Read(p []byte) (int, error) {
	// A read that is abandoned must not write to p later.
	buffer := make([]byte, len(p))
	var n int
	var err error
	done := make(chan struct{})
	go func() {
		n, err = i.r.Read(buffer)
		close(done)
	}()
	select {
	case <-done:
		return copy(p, buffer[:n]), err
	case <-i.ctx.Done():
		return 0, i.ctx.Err()
	}
}

// writeGrace is how long a write may take after an interrupt. A report of what was done is still worth printing.
const writeGrace = time.Second

// interruptible makes a write to a full pipe end soon after ctx does. Any other writer is returned as it is.
func interruptible(ctx context.Context, w io.Writer) io.Writer {
	if f, isFile := w.(*os.File); isFile {
		if info, err := f.Stat(); err == nil && info.Mode()&(fs.ModeNamedPipe|fs.ModeSocket) != 0 {
			return &interruptibleWriter{ctx: ctx, w: w}
		}
	}
	return w
}

type interruptibleWriter struct {
	ctx     context.Context
	w       io.Writer
	isStuck atomic.Bool
}

func (i *interruptibleWriter) Write(p []byte) (int, error) {
	if i.isStuck.Load() {
		return 0, i.ctx.Err()
	}
	var n int
	var err error
	done := make(chan struct{})
	go func() {
		n, err = i.w.Write(p)
		close(done)
	}()
	select {
	case <-done:
		return n, err
	case <-i.ctx.Done():
	}
	select {
	case <-done:
		return n, err
	case <-time.After(writeGrace):
		i.isStuck.Store(true)
		return 0, i.ctx.Err()
	}
}
