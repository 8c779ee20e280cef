package layout

import (
	"archive/tar"
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/compression"
	"github.com/affix-oci/affix/internal/fault"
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
	// repeatsIndex is set if a later index.json has replaced an earlier one.
	repeatsIndex bool
	isPiped      bool
}

type member struct {
	offset, size int64
	// data is the content of a file that the archive only implies.
	data []byte
	// link is the name that a symbolic link leads to.
	link string
}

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
	return unpack(ctx, content, opts, func(int64) (int64, error) { return compression.DefaultLimit(info.Size()), nil })
}

// IsPiped reports whether the layout came through a pipe, so that its path does not lead to it a second time.
func (l *Layout) IsPiped() bool {
	a, isArchive := l.files.(*archive)
	return isArchive && a.isPiped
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
			return checkEnd(r)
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
			if _, has := a.members[ocispec.ImageIndexFile]; has && path.Clean(header.Name) == ocispec.ImageIndexFile {
				a.repeatsIndex = true
			}
			a.members[path.Clean(header.Name)] = member{offset: offset, size: header.Size}
		case tar.TypeSymlink: // docker save links a layer that it has written before
			a.members[path.Clean(header.Name)] = member{link: path.Join(path.Dir(header.Name), header.Linkname)}
		case tar.TypeLink:
			if target, ok := a.members[path.Clean(header.Linkname)]; ok {
				a.members[path.Clean(header.Name)] = target
			}
		}
	}
	return fmt.Errorf("the archive has more than the limit of %d entries", maxArchiveEntries)
}

// checkEnd fails if another archive follows the end of a tar, as after cat. Padding and any other bytes may.
func checkEnd(r io.Reader) error {
	rest := bufio.NewReader(r)
	next, err := rest.ReadByte()
	for err == nil && next == 0 {
		next, err = rest.ReadByte()
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	if err != nil {
		return notAnArchive(err)
	}
	_ = rest.UnreadByte() // it has just been read
	content, _, err := compression.NewReader(rest)
	if err != nil {
		return failure(err)
	}
	defer content.Close()
	if _, err := tar.NewReader(content).Next(); err != nil {
		return failure(err)
	}
	return fault.Usage.Errorf("it holds more than one archive, as cat makes of several; give each of them by itself")
}

// mostLinks ends a loop of symbolic links.
const mostLinks = 8

func (a *archive) open(name string) (store.Section, error) {
	m, ok := a.members[name]
	for i := 0; m.link != "" && i < mostLinks; i++ {
		m, ok = a.members[m.link]
	}
	if !ok || m.link != "" || m.offset == notKept {
		return store.Section{}, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
	}
	content := io.NewSectionReader(a.file, m.offset, m.size)
	if m.data != nil {
		content = io.NewSectionReader(bytes.NewReader(m.data), 0, int64(len(m.data)))
	}
	return store.Section{SectionReader: content, Closer: io.NopCloser(nil)}, nil
}

func (a *archive) blobs() ([]digest.Digest, error) {
	return digestsIn(slices.Sorted(maps.Keys(a.members))), nil
}

func (a *archive) Close() error { return a.file.Close() }
