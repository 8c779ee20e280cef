package files

import (
	"archive/tar"
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// maxGzipRatio is the most that deflate can shrink anything.
const maxGzipRatio = 1032

var errTooLarge = errors.New("the directory holds more than the layer can")

// holdsDirectory reports whether packing the existing directory gives the tar digest that the layer is
// annotated with. That is the only way to check it without downloading the layer.
func (s *stage) holdsDirectory(ctx context.Context, it *item) bool {
	want, announced := oci.AsDigest(it.Annotations[annotationTarDigest])
	overlaps := func(other *item) bool { return isBelow(it.name, other.name) || isBelow(other.name, it.name) }
	if !announced || s.opts.KeepExisting || slices.ContainsFunc(s.items, overlaps) {
		return false
	}
	digester, room := want.Algorithm().Digester(), min(s.unpackLimit(it)/maxGzipRatio, it.Size)*maxGzipRatio
	archive := tar.NewWriter(store.WriterFunc(func(p []byte) (int, error) {
		room -= int64(len(p))
		if room < 0 {
			return 0, errTooLarge
		}
		_, _ = digester.Hash().Write(p)
		return len(p), ctx.Err()
	}))
	dir := filepath.Join(s.dir, it.name)
	p := packer{archive: archive, dir: dir, title: oci.Title(it.Descriptor), buffer: make([]byte, store.CopyBufferSize), warn: func(string, ...any) {}}
	err := filepath.WalkDir(dir, func(file string, entry fs.DirEntry, err error) error {
		if file == s.dir {
			entry = fs.FileInfoToDirEntry(s.before) // making the stage has moved its time
		}
		return p.add(file, entry, err)
	})
	if err != nil || archive.Close() != nil || digester.Digest() != want {
		return false
	}
	if dir == s.dir {
		s.times["."] = s.before.ModTime()
	}
	return true
}

// setTimes dates the folders of archives, once nothing more is moved in or out of them.
func (s *stage) setTimes() {
	for dir, modified := range s.times {
		if info, err := s.root.Lstat(dir); err == nil && info.IsDir() {
			_ = s.root.Chtimes(dir, modified, modified) // only the owner may
		}
	}
}
