package layout

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// source reads the files of a layout by their slash-separated names.
type source interface {
	open(name string) (store.Section, error)
	// blobs returns the digests that the files in blobs are named by, sorted.
	blobs() ([]digest.Digest, error)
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

// failure returns err if it says that reading did not work, and so nothing about
// the file. It returns nil for a file that is missing or damaged.
func failure(err error) error {
	if _, system := errors.AsType[*fs.PathError](err); system && !errors.Is(err, fs.ErrNotExist) ||
		errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	return nil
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

func (d directory) blobs() ([]digest.Digest, error) {
	algorithms, err := d.list(ocispec.ImageBlobsDir)
	if err != nil {
		return nil, err
	}
	var names []string
	for _, algorithm := range algorithms {
		more, err := d.list(algorithm)
		if err != nil {
			return nil, err
		}
		names = append(names, more...)
	}
	return digestsIn(names), nil
}

// list returns the paths of what dir holds. What is not there, or is no directory, holds nothing.
func (d directory) list(dir string) (names []string, _ error) {
	files, err := fs.ReadDir(os.DirFS(string(d)), dir)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return nil, nil
	}
	for _, file := range files {
		names = append(names, dir+"/"+file.Name())
	}
	return names, err
}

func digestsIn(names []string) (digests []digest.Digest) {
	for _, name := range names {
		rest, inBlobs := strings.CutPrefix(name, ocispec.ImageBlobsDir+"/")
		if d, ok := oci.AsDigest(strings.Replace(rest, "/", ":", 1)); ok && inBlobs {
			digests = append(digests, d)
		}
	}
	return digests
}

func (d directory) Close() error { return nil }
