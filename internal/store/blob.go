package store

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/budget"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/progress"
	"github.com/affix-oci/affix/internal/safefile"
)

// CopyBufferSize is the buffer for moving blob content.
const CopyBufferSize = 128 << 10

// Blob is content that can be read any number of times.
type Blob struct {
	// Descriptor may lack its digest, which a store then computes as it writes.
	oci.Descriptor
	// Open works as BlobReader.ReadBlob does.
	Open func(ctx context.Context, from, to int64) (io.ReadCloser, error)
	// Origin is the store that the content comes from, if any. Such content is
	// verified on its way, and a registry may mount it.
	Origin BlobReader
	// MountFrom is another store that has the content, for a registry to mount it from.
	MountFrom BlobReader
	// Absent says that the destination has just been asked, and lacks the blob.
	Absent   bool
	Progress progress.Func
}

// Borrower is a store that lacks some of its blobs, and knows other stores that may have them.
type Borrower interface {
	// Lender returns a store that has the blob in its place, or nil.
	Lender(ctx context.Context, d digest.Digest) BlobReader
	// CheckLoan fails if the store lacks a blob, and no other has it in its place.
	CheckLoan(ctx context.Context, d digest.Digest) error
}

// BytesBlob returns data as a blob described by desc.
func BytesBlob(desc oci.Descriptor, data []byte) Blob {
	return Blob{Descriptor: desc, Open: func(_ context.Context, from, to int64) (io.ReadCloser, error) {
		return io.NopCloser(bytes.NewReader(data[from:to])), nil
	}}
}

// BlobIn returns the blob that desc names in s.
func BlobIn(s BlobReader, desc oci.Descriptor) Blob {
	blob := Blob{Descriptor: desc, Open: func(ctx context.Context, from, to int64) (io.ReadCloser, error) {
		return s.ReadBlob(ctx, desc, from, to)
	}}
	if int64(len(desc.Data)) == desc.Size && oci.Verifiable(desc.Digest) == nil && desc.Digest.Algorithm().FromBytes(desc.Data) == desc.Digest {
		blob = BytesBlob(desc, desc.Data)
	}
	blob.Origin = s
	if split, ok := s.(Split); ok {
		blob.Origin = split.Holder(desc.Digest)
	}
	return blob
}

// Verifiable fails if the blob has a digest that its content cannot be checked against.
func (b Blob) Verifiable() error {
	if b.Digest == "" {
		return nil
	}
	return oci.Verifiable(b.Digest)
}

// BufferSize is the memory that Stream takes.
func (b Blob) BufferSize() int64 { return min(max(b.Size, 1), CopyBufferSize) }

// Stream copies the content to w and returns its digest. It fails, after
// writing, if the content is not what the descriptor says.
func (b Blob) Stream(ctx context.Context, w io.Writer) (digest.Digest, error) {
	if err := b.Verifiable(); err != nil {
		return "", err
	}
	ctx, release, err := budget.Blob(ctx, b.BufferSize())
	if err != nil {
		return "", err
	}
	defer release()
	r, err := b.Open(ctx, 0, b.Size)
	if err != nil {
		return "", err
	}
	defer r.Close()
	digester := digest.Canonical.Digester()
	if b.Digest != "" {
		digester = b.Digest.Algorithm().Digester()
	}
	var done int64
	count := WriterFunc(func(p []byte) (int, error) {
		done += int64(len(p))
		b.Progress.Moved(b.Descriptor, done)
		return len(p), ctx.Err()
	})
	buffer := make([]byte, b.BufferSize())
	if _, err := io.CopyBuffer(io.MultiWriter(w, digester.Hash(), count), io.LimitReader(r, b.Size), buffer); err != nil {
		return "", err
	}
	if done != b.Size {
		return "", SizeMismatch(b.Descriptor, done)
	}
	if b.Digest == "" {
		return digester.Digest(), nil
	}
	return b.Digest, oci.Verify(b.Digest, digester.Digest())
}

// parserMemory is what a parser may take for its buffers.
const parserMemory = 512 << 10

// Parse hands the content to parse as a stream. It reads all of it even if parse
// stops early, and fails if it is not what the descriptor says. That failure comes before the one of parse.
func (b Blob) Parse(ctx context.Context, parse func(io.Reader) error) error {
	ctx, release, err := budget.Blob(ctx, parserMemory)
	if err != nil {
		return err
	}
	defer release()
	r, w := io.Pipe()
	go func() {
		_, err := b.Stream(ctx, w)
		w.CloseWithError(err)
	}()
	parseErr := parse(r)
	if _, err := io.Copy(io.Discard, r); err != nil {
		return err
	}
	return parseErr
}

// Bytes returns the verified content, which must be no larger than limit.
func (b Blob) Bytes(ctx context.Context, limit int64) ([]byte, error) {
	if b.Size > limit {
		return nil, fmt.Errorf("%s has %d bytes, above the limit of %d for content held in memory", b.Digest, b.Size, limit)
	}
	ctx, release, err := budget.Blob(ctx, b.Size)
	if err != nil {
		return nil, err
	}
	defer release()
	b.Progress = nil
	data := bytes.NewBuffer(make([]byte, 0, b.Size))
	_, err = b.Stream(ctx, data)
	return data.Bytes(), err
}

// LeaveOutForeign reports, with a notice, whether desc is a layer that is meant to
// live elsewhere and that s does not have, or will not give.
func LeaveOutForeign(ctx context.Context, s BlobReader, desc oci.Descriptor) bool {
	if !oci.IsForeign(desc) {
		return false
	}
	if _, err := s.StatBlob(ctx, desc.Digest); !fault.NotFound.Matches(err) && !fault.Unauthorized.Matches(err) {
		return false
	}
	notice.Infof(ctx, "leaving out the non-distributable layer %s, which the source does not have", desc.Digest)
	return true
}

// SizeMismatch is the error for content whose size is not that of its descriptor.
func SizeMismatch(desc oci.Descriptor, got int64) error {
	name := string(desc.Digest)
	if name == "" {
		name = oci.Title(desc)
	}
	return fault.Check.Errorf("size mismatch: %s should have %d bytes and has %d", name, desc.Size, got)
}

// WriterFunc makes a function an io.Writer.
type WriterFunc func(p []byte) (int, error)

func (f WriterFunc) Write(p []byte) (int, error) { return f(p) }

// Section is part of a file that closes the file with it.
type Section struct {
	*io.SectionReader
	io.Closer
}

// Reopen opens the file behind s once more, and seeks to an offset in s. The blobs
// of an archive share one open file, and with it one offset. It returns nil if that does not work.
func (s Section) Reopen(offset int64) *os.File {
	type section interface {
		Outer() (io.ReaderAt, int64, int64)
	}
	var outer io.ReaderAt = s
	for inner, ok := outer.(section); ok; inner, ok = outer.(section) {
		var start int64
		outer, start, _ = inner.Outer()
		offset += start
	}
	shared, isFile := outer.(safefile.Opened)
	if !isFile {
		return nil
	}
	return safefile.Reopen(shared, offset)
}
