package compression

import (
	"bytes"
	"io"
	"slices"
	"strings"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

// The first bytes of gzip, zstd, xz, bzip2 and zip.
var compressedStarts = []string{"\x1f\x8b\x08", "\x28\xb5\x2f\xfd", "\xfd7zXZ\x00", "BZh", "PK\x03\x04"}

// IsCompressed reports whether content is compressed already, going by its media type and its first bytes.
func IsCompressed(mediaType string, start []byte) bool {
	return strings.HasSuffix(mediaType, "gzip") || strings.HasSuffix(mediaType, "zstd") || strings.HasSuffix(mediaType, "+encrypted") ||
		slices.ContainsFunc(compressedStarts, func(magic string) bool { return bytes.HasPrefix(start, []byte(magic)) })
}

// MixedWriter writes a stream in which some parts are compressed and others are
// stored as they are. Each part is a gzip member or a zstd frame. Both formats
// define a sequence of those to be one stream.
type MixedWriter struct {
	format  Format
	out     io.Writer
	storing bool
	// part is nil between two parts.
	part io.WriteCloser
	// encoder is kept from part to part, since its tables are large.
	encoder *zstd.Encoder
}

// NewMixedWriter starts by compressing. Closing it ends the stream, and leaves w open.
func (f Format) NewMixedWriter(w io.Writer) *MixedWriter { return &MixedWriter{format: f, out: w} }

// SetStoring says whether the bytes that follow are stored without compression.
func (m *MixedWriter) SetStoring(storing bool) error {
	if storing == m.storing {
		return nil
	}
	m.storing = storing
	return m.Close()
}

func (m *MixedWriter) Write(p []byte) (n int, err error) {
	if m.part == nil {
		part, err := m.startPart()
		if err != nil {
			return 0, err
		}
		m.part = part
	}
	return m.part.Write(p)
}

func (m *MixedWriter) startPart() (_ io.WriteCloser, err error) {
	switch {
	case m.format == Gzip && m.storing:
		return gzip.NewWriterLevel(m.out, gzip.NoCompression)
	case m.format == Zstd && m.storing:
		_, err = io.WriteString(m.out, rawFrameHeader)
		return &rawFrame{out: m.out, block: make([]byte, 0, rawBlockSize)}, err
	case m.format == Zstd && m.encoder != nil:
		m.encoder.Reset(m.out)
		return m.encoder, nil
	case m.format == Zstd:
		m.encoder, err = zstd.NewWriter(m.out, zstd.WithWindowSize(zstdWindow))
		return m.encoder, err
	}
	return m.format.NewWriter(m.out)
}

// Close ends the current part.
func (m *MixedWriter) Close() error {
	part := m.part
	if part == nil {
		return nil
	}
	m.part = nil
	return part.Close()
}

const (
	// zstdWindow is that of the zstd program's default level.
	zstdWindow = 2 << 20
	// rawFrameHeader is the magic number, no flags, and a window of one block (RFC 8878, section 3.1.1).
	rawFrameHeader = "\x28\xb5\x2f\xfd\x00\x38"
	rawBlockSize   = 128 << 10
)

// rawFrame writes the blocks of a zstd frame without compression. The zstd package has no level for that.
// Blocks are filled up, so that the stream does not depend on how its content arrived.
type rawFrame struct {
	out   io.Writer
	block []byte
}

func (f *rawFrame) Write(p []byte) (written int, _ error) {
	for written < len(p) {
		n := min(len(p)-written, rawBlockSize-len(f.block))
		f.block = append(f.block, p[written:written+n]...)
		written += n
		if len(f.block) == rawBlockSize {
			if err := f.flush(0); err != nil {
				return written, err
			}
		}
	}
	return written, nil
}

// flush writes a block. Its header has the size, two zero bits for a raw block, and one bit for the last.
func (f *rawFrame) flush(lastBit int) error {
	header := len(f.block)<<3 | lastBit
	if _, err := f.out.Write([]byte{byte(header), byte(header >> 8), byte(header >> 16)}); err != nil {
		return err
	}
	_, err := f.out.Write(f.block)
	f.block = f.block[:0]
	return err
}

func (f *rawFrame) Close() error { return f.flush(1) }
