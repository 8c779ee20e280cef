package layout

import (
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
	names, err := fs.Glob(os.DirFS(string(d)), ocispec.ImageBlobsDir+"/*/*")
	return digestsIn(names), err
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
