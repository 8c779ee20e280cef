package layout

import (
	"archive/tar"
	"cmp"
	"context"
	"fmt"
	"io"
	"path"
	"sync/atomic"

	"github.com/affix-oci/affix/internal/compression"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/safefile"
	"github.com/affix-oci/affix/internal/store"
)

// receiveArchive is openArchive for a stream, whose size is known only as far as it has been read.
func receiveArchive(ctx context.Context, r io.Reader, opts Options) (source, error) {
	var size atomic.Int64 // zstd reads ahead on another goroutine
	content, _, err := compression.NewReader(io.TeeReader(r, store.WriterFunc(func(p []byte) (int, error) {
		size.Add(int64(len(p)))
		return len(p), nil
	})))
	if err != nil {
		return directory(""), cmp.Or(ctx.Err(), notAnArchive(err))
	}
	defer content.Close()
	return unpack(ctx, content, opts, size.Load)
}

// unpack copies the members of a tar stream into a temporary file.
func unpack(ctx context.Context, content io.Reader, opts Options, packedSize func() int64) (source, error) {
	spool, err := safefile.NewScratch()
	if err != nil {
		return directory(""), err
	}
	a := &archive{file: spool, members: map[string]member{}}

	var read, written int64
	var failed error // on our side, and so no fault of the archive
	within := func(size int64) error {
		if limit := cmp.Or(opts.UnpackLimit, compression.DefaultLimit(packedSize())); size > limit {
			return overLimit(limit)
		}
		return ctx.Err()
	}
	stream := io.TeeReader(content, store.WriterFunc(func(p []byte) (int, error) {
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
	err = a.list(stream, func(header *tar.Header, content io.Reader) (offset int64, err error) {
		if opts.ManifestsOnly && header.Size > oci.MaxManifestSize && path.Dir(path.Clean(header.Name)) != "." {
			return notKept, nil
		}
		offset = written
		_, err = io.CopyBuffer(out, content, buffer)
		return offset, err
	})
	if err == nil {
		// The checksum of the stream comes after the end of the tar.
		if _, err = io.Copy(io.Discard, stream); err != nil {
			err = notAnArchive(err)
		}
	}
	return a, cmp.Or(ctx.Err(), failed, err)
}

func overLimit(limit int64) error {
	return fmt.Errorf("the archive unpacks to more than the limit of %d MiB; if you trust it, unpack it with tar and name the directory", limit>>20)
}
