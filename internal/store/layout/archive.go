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
	"math"
	"os"
	"path"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/compression"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/store"
)

const maxArchiveEntries = 1_000_000

// archive reads a tar file in place.
type archive struct {
	file      *os.File
	temporary bool
	members   map[string]member
}

type member struct{ offset, size int64 }

// openArchive tells a compressed archive by its content. As that cannot be read
// in place, it is unpacked into a temporary file, up to limit or the default.
func openArchive(ctx context.Context, name string, limit int64) (source, error) {
	f, err := os.Open(name)
	if err != nil {
		return directory(name), err
	}
	a := &archive{file: f, members: map[string]member{}}
	info, err := f.Stat()
	if err != nil {
		return a, err
	}
	content, format, err := compression.NewReader(io.NewSectionReader(f, 0, info.Size()))
	if err != nil {
		return a, notAnArchive(err)
	}
	defer content.Close()
	if format == compression.None {
		return a, a.list(f, math.MaxInt64)
	}
	spool, err := os.CreateTemp("", "affix-")
	if err != nil {
		return a, err
	}
	defer f.Close()
	_ = os.Remove(spool.Name()) // where an open file can be removed, not even a kill leaves it behind
	a.file, a.temporary = spool, true
	return a, a.unpack(ctx, content, cmp.Or(limit, compression.DefaultLimit(info.Size())))
}

func (a *archive) unpack(ctx context.Context, content io.Reader, limit int64) error {
	var size int64
	var failed error // on our side, and so no fault of the archive
	stream := io.TeeReader(content, store.WriterFunc(func(p []byte) (n int, _ error) {
		if size += int64(len(p)); size > limit {
			failed = overLimit(limit)
		} else if failed = ctx.Err(); failed == nil {
			n, failed = a.file.Write(p)
		}
		return n, failed
	}))
	if err := a.list(stream, limit); err != nil {
		return cmp.Or(failed, err)
	}
	// The checksum of the stream comes after the end of the tar.
	if _, err := io.Copy(io.Discard, stream); err != nil {
		return cmp.Or(failed, notAnArchive(err))
	}
	return nil
}

func overLimit(limit int64) error {
	return fmt.Errorf("the archive unpacks to more than the limit of %d MiB; if you trust it, unpack it with tar and name the directory", limit>>20)
}

func notAnArchive(err error) error {
	return fault.Usage.Errorf("it is not a whole tar archive, plain or compressed with gzip or zstd: %w", err)
}

// list notes where each member lies. Reading r must move a.file along with it.
func (a *archive) list(r io.Reader, limit int64) error {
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
			offset, err := a.file.Seek(0, io.SeekCurrent)
			if err != nil {
				return err
			}
			if header.Size > limit-offset {
				return overLimit(limit)
			}
			a.members[path.Clean(header.Name)] = member{offset, header.Size}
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

func (a *archive) Close() error {
	err := a.file.Close()
	if a.temporary {
		_ = os.Remove(a.file.Name())
	}
	return err
}

func isArchive(files source) bool {
	_, is := files.(*archive)
	return is
}
