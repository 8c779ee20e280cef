package layout

import (
	"archive/tar"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"sync/atomic"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/compression"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/safefile"
	"github.com/affix-oci/affix/internal/store"
)

const maxArchiveEntries = 1_000_000

// archive reads a tar file in place.
type archive struct {
	file interface {
		io.ReaderAt
		io.Closer
	}
	members map[string]member
}

type member struct{ offset, size int64 }

// openArchive tells a compressed archive by its content. As that cannot be read
// in place, it is unpacked into a temporary file, up to the limit.
func openArchive(ctx context.Context, name string, opts Options) (source, error) {
	f, err := os.Open(name)
	if err != nil {
		return directory(name), err
	}
	a := &archive{file: f, members: map[string]member{}}
	info, err := f.Stat()
	if err != nil {
		return a, err
	}
	if !info.Mode().IsRegular() { // a pipe, as from <(...)
		defer f.Close()
		return receiveArchive(ctx, f, opts)
	}
	content, format, err := compression.NewReader(io.NewSectionReader(f, 0, info.Size()))
	if err != nil {
		return a, notAnArchive(err)
	}
	defer content.Close()
	if format == compression.None {
		return a, a.list(f, func(*tar.Header, io.Reader) (int64, error) { return f.Seek(0, io.SeekCurrent) })
	}
	defer f.Close()
	return unpack(ctx, content, opts, info.Size)
}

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

func notAnArchive(err error) error {
	return fault.Usage.Errorf("it is not a whole tar archive, plain or compressed with gzip or zstd: %w", err)
}

// notKept is the offset of a member that was not unpacked.
const notKept = -1

// list notes where each member lies. place returns the offset of a member's content in a.file.
func (a *archive) list(r io.Reader, place func(*tar.Header, io.Reader) (offset int64, err error)) error {
	reader := tar.NewReader(r)
	for range maxArchiveEntries {
		header, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return notAnArchive(err)
		}
		switch header.Typeflag {
		case tar.TypeReg:
			offset, err := place(header, reader)
			if err != nil {
				return notAnArchive(err)
			}
			if offset != notKept {
				a.members[path.Clean(header.Name)] = member{offset, header.Size}
			}
		case tar.TypeLink:
			if target, ok := a.members[path.Clean(header.Linkname)]; ok {
				a.members[path.Clean(header.Name)] = target
			}
		}
	}
	return fmt.Errorf("the archive has more than the limit of %d entries", maxArchiveEntries)
}

func (a *archive) open(name string) (store.Section, error) {
	m, ok := a.members[name]
	if !ok {
		return store.Section{}, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
	}
	return store.Section{SectionReader: io.NewSectionReader(a.file, m.offset, m.size), Closer: io.NopCloser(nil)}, nil
}

func (a *archive) blobs() ([]digest.Digest, error) {
	return digestsIn(slices.Sorted(maps.Keys(a.members))), nil
}

func (a *archive) Close() error { return a.file.Close() }

func isArchive(files source) bool {
	_, is := files.(*archive)
	return is
}
