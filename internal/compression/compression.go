// Package compression reads and writes the gzip and zstd streams that archives come in.
package compression

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"runtime"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/klauspost/pgzip"

	"github.com/affix-oci/affix/internal/fault"
)

// Format is a way to compress.
type Format string

// The formats.
const (
	None Format = ""
	Gzip Format = "gzip"
	Zstd Format = "zstd"
)

// The block size and level shape the bytes, and so the digest. The number of cores does not.
const (
	gzipBlockSize = 1 << 20
	gzipLevel     = 6
	maxGzipBlocks = 12
)

const (
	bufferSize = 128 << 10
	// maxZstdWindow is the most memory that a stream may ask for, as with the zstd program.
	maxZstdWindow = 128 << 20
)

// ErrLimit reports an archive that grows beyond its limit.
var ErrLimit = fault.Other.Errorf("the archive unpacks to more than the limit")

// DefaultLimit is the most that an archive of this size may unpack to.
func DefaultLimit(size int64) int64 { return max(1<<30, 100*size) }

// FormatOf tells the format by the first four bytes.
func FormatOf(start []byte) Format {
	switch {
	case bytes.HasPrefix(start, []byte("\x1f\x8b\x08")):
		return Gzip
	// pzstd starts with a frame that is to be skipped.
	case string(start) == "\x28\xb5\x2f\xfd", len(start) == 4 && start[0]&0xf0 == 0x50 && string(start[1:]) == "\x2a\x4d\x18":
		return Zstd
	}
	return None
}

// NewReader tells the format by the first bytes of r, and returns what r holds.
func NewReader(r io.Reader) (io.ReadCloser, Format, error) {
	buffered := bufio.NewReaderSize(r, bufferSize)
	start, err := buffered.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, None, err
	}
	switch FormatOf(start) {
	case Gzip:
		content, err := gzip.NewReader(buffered)
		return content, Gzip, err
	case Zstd:
		content, err := zstd.NewReader(buffered, zstd.WithDecoderMaxWindow(maxZstdWindow))
		if err != nil {
			return nil, Zstd, err
		}
		return content.IOReadCloser(), Zstd, nil
	}
	return io.NopCloser(buffered), None, nil
}

// NewWriter compresses to w. Closing it ends the stream, and leaves w open.
func (f Format) NewWriter(w io.Writer) (io.WriteCloser, error) {
	switch f {
	case Gzip:
		zip, err := pgzip.NewWriterLevel(w, gzipLevel)
		if err != nil {
			return nil, err
		}
		return zip, zip.SetConcurrency(gzipBlockSize, min(2*runtime.GOMAXPROCS(0), maxGzipBlocks))
	case Zstd:
		return zstd.NewWriter(w)
	}
	return unchanged{w}, nil
}

type unchanged struct{ io.Writer }

func (unchanged) Close() error { return nil }
