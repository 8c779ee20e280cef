package layout

import (
	"archive/tar"
	"cmp"
	"context"
	"fmt"
	"io"
	"path"
	"sync"
	"sync/atomic"

	"github.com/affix-oci/affix/internal/compression"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/safefile"
	"github.com/affix-oci/affix/internal/store"
)

// receiveArchive is openArchive for a stream.
func receiveArchive(ctx context.Context, r io.Reader, opts Options) (source, error) {
	packed := &stream{source: r}
	defer packed.close()
	content, _, err := compression.NewReader(packed)
	if err != nil {
		return directory(""), cmp.Or(ctx.Err(), notAnArchive(err))
	}
	defer content.Close()
	files, err := unpack(ctx, content, opts, packed.limitFor)
	if a, isArchive := files.(*archive); isArchive {
		a.isPiped = true
	}
	return files, err
}

// stream reads an archive whose size is not known in advance. zstd reads it on another goroutine.
type stream struct {
	// size counts what has been taken from the pipe.
	size atomic.Int64

	mu     sync.Mutex
	source io.Reader
	// rest holds what was left in the pipe when the whole size was needed.
	rest *safefile.Scratch
}

func (s *stream) Read(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	n, err := s.source.Read(p)
	if s.rest == nil {
		s.size.Add(int64(n))
	}
	return n, err
}

// limitFor returns what the archive may unpack to. Its start may compress far better than
// the whole, so before the limit refuses this many bytes, the rest is fetched and counted.
func (s *stream) limitFor(unpacked int64) (_ int64, err error) {
	if limit := compression.DefaultLimit(s.size.Load()); unpacked <= limit || s.rest != nil {
		return limit, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.rest, err = safefile.NewScratch(); err != nil {
		return 0, err
	}
	n, err := io.Copy(s.rest, s.source)
	s.source = io.NewSectionReader(s.rest, 0, n)
	return compression.DefaultLimit(s.size.Add(n)), err
}

func (s *stream) close() {
	if s.rest != nil {
		_ = s.rest.Close()
	}
}

// unpack copies the members of a tar stream into a temporary file. limitFor gives the limit, unless the options do.
func unpack(ctx context.Context, content io.Reader, opts Options, limitFor func(unpacked int64) (int64, error)) (source, error) {
	spool, err := safefile.NewScratch()
	if err != nil {
		return directory(""), err
	}
	a := &archive{file: spool, members: map[string]member{}}

	var read, written int64
	var failed error // on our side, and so no fault of the archive
	within := func(size int64) (err error) {
		limit := opts.UnpackLimit
		if limit == 0 {
			limit, err = limitFor(size)
		}
		if err == nil && size > limit {
			return fmt.Errorf("%w of %d MiB", compression.ErrLimit, limit>>20)
		}
		return cmp.Or(err, ctx.Err())
	}
	counted := io.TeeReader(content, store.WriterFunc(func(p []byte) (int, error) {
		read += int64(len(p))
		failed = within(read)
		return len(p), failed
	}))
	out := store.WriterFunc(func(p []byte) (n int, _ error) {
		// A sparse member grows without anything being read.
		failed = within(written + int64(len(p)))
		if failed == nil {
			n, failed = spool.Write(p)
		}
		written += int64(n)
		return n, failed
	})
	buffer := make([]byte, store.CopyBufferSize)
	err = a.list(counted, func(header *tar.Header, content io.Reader) (offset int64, err error) {
		if opts.ManifestsOnly && header.Size > oci.MaxManifestSize && path.Dir(path.Clean(header.Name)) != "." {
			return notKept, nil
		}
		offset = written
		_, err = io.CopyBuffer(out, content, buffer)
		return offset, err
	})
	if err == nil {
		// The checksum of the stream comes after the end of the tar.
		if _, err = io.Copy(io.Discard, counted); err != nil {
			err = notAnArchive(err)
		}
	}
	return a, cmp.Or(ctx.Err(), failed, err)
}
