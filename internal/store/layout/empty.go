package layout

import (
	"io"
	"io/fs"
	"strings"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/store"
)

// Empty returns a read-only layout that holds nothing. It stands in for one that a dry run would create at path.
func Empty(path string) *Layout {
	return &Layout{path: path, files: noFiles{}, locks: newLocks(path)}
}

type noFiles struct{}

func (noFiles) open(name string) (store.Section, error) {
	if name != ocispec.ImageIndexFile {
		return store.Section{}, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
	}
	index := strings.NewReader(`{"schemaVersion":2}`)
	return store.Section{SectionReader: io.NewSectionReader(index, 0, index.Size()), Closer: io.NopCloser(nil)}, nil
}

func (noFiles) blobs() ([]digest.Digest, error) { return nil, nil }

func (noFiles) Close() error { return nil }
