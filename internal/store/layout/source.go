package layout

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"syscall"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/store"
)

const maxArchiveEntries = 1_000_000

// source reads the files of a layout by their slash-separated names.
type source interface {
	open(name string) (store.Section, error)
	io.Closer
}

func readFile(files source, name string, limit int64) ([]byte, error) {
	f, err := files.open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if f.Size() > limit {
		return nil, fmt.Errorf("%s is larger than the limit of %d MiB", name, limit>>20)
	}
	data := make([]byte, f.Size())
	_, err = io.ReadFull(f, data)
	return data, err
}

type directory string

func (d directory) open(name string) (store.Section, error) {
	file := filepath.Join(string(d), filepath.FromSlash(name))
	f, err := os.OpenFile(file, os.O_RDONLY|syscall.O_NONBLOCK, 0) // a pipe in its place must not block
	if err != nil {
		return store.Section{}, err
	}
	info, err := f.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = fault.Check.Errorf("%s is not a regular file", file)
	}
	if err != nil {
		_ = f.Close()
		return store.Section{}, err
	}
	return store.Section{SectionReader: io.NewSectionReader(f, 0, info.Size()), Closer: f}, nil
}

func (d directory) Close() error { return nil }

// archive reads a tar file in place.
type archive struct {
	*os.File
	members map[string]member
}

type member struct{ offset, size int64 }

func openArchive(name string) (source, error) {
	f, err := os.Open(name)
	if err != nil {
		return directory(name), err
	}
	a := archive{f, map[string]member{}}
	reader := tar.NewReader(f)
	for range maxArchiveEntries {
		header, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return a, nil
		}
		if err != nil {
			return a, fault.Usage.Errorf("it is not a whole, uncompressed tar archive: %w", err)
		}
		switch header.Typeflag {
		case tar.TypeReg:
			offset, err := f.Seek(0, io.SeekCurrent)
			if err != nil {
				return a, err
			}
			a.members[path.Clean(header.Name)] = member{offset, header.Size}
		case tar.TypeLink:
			if target, ok := a.members[path.Clean(header.Linkname)]; ok {
				a.members[path.Clean(header.Name)] = target
			}
		}
	}
	return a, fmt.Errorf("the archive has more than the limit of %d entries", maxArchiveEntries)
}

func (a archive) open(name string) (store.Section, error) {
	m, ok := a.members[name]
	if !ok {
		return store.Section{}, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
	}
	return store.Section{SectionReader: io.NewSectionReader(a.File, m.offset, m.size), Closer: io.NopCloser(nil)}, nil
}
