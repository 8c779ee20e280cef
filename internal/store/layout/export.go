package layout

import (
	"archive/tar"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/affix-oci/affix/internal/compression"
	"github.com/affix-oci/affix/internal/safefile"
	"github.com/affix-oci/affix/internal/store"
)

var archiveSuffixes = map[string]compression.Format{
	".tar": compression.None, ".tar.gz": compression.Gzip, ".tgz": compression.Gzip,
	".tar.zst": compression.Zstd, ".tar.zstd": compression.Zstd, ".tzst": compression.Zstd,
}

// ArchiveFormat reports whether the name of path asks for an archive, and in
// which format. A directory stays one, whatever its name.
func ArchiveFormat(path string) (format compression.Format, isArchive bool) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return compression.None, false
	}
	for suffix, format := range archiveSuffixes {
		if strings.HasSuffix(strings.ToLower(path), suffix) {
			return format, true
		}
	}
	return compression.None, false
}

// WriteArchive makes a layout, lets fill write to it, and packs it as a tar
// archive that replaces path. It returns the size of the archive.
func WriteArchive(ctx context.Context, path string, fill func(store.Store) error) (int64, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return 0, err
	}
	// Beside the archive, where there has to be room anyway.
	dir, err := os.MkdirTemp(filepath.Dir(path), ".affix-tmp-")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(dir)
	l, err := Open(ctx, dir, Options{Access: store.Create})
	if err != nil {
		return 0, err
	}
	if err := errors.Join(fill(l), l.Close()); err != nil {
		return 0, err
	}
	return export(ctx, dir, path)
}

func export(ctx context.Context, dir, archivePath string) (int64, error) {
	err := safefile.Replace(archivePath, filepath.Dir(archivePath), func(w io.Writer) error {
		format, _ := ArchiveFormat(archivePath)
		compressed, err := format.NewWriter(w)
		if err != nil {
			return err
		}
		archive := tar.NewWriter(compressed)
		files := os.DirFS(dir)
		err = fs.WalkDir(files, ".", func(name string, file fs.DirEntry, err error) error {
			switch {
			case err != nil || name == ".":
				return err
			case name == workDir:
				return fs.SkipDir
			case file.IsDir():
				return archive.WriteHeader(&tar.Header{Typeflag: tar.TypeDir, Name: name + "/", Mode: 0o755})
			}
			if err := addFile(archive, directory(dir), name); err != nil {
				return err
			}
			return ctx.Err()
		})
		if err == nil {
			err = archive.Close()
		}
		return errors.Join(err, compressed.Close())
	})
	if err != nil {
		return 0, err
	}
	info, err := os.Stat(archivePath)
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func addFile(archive *tar.Writer, files source, name string) error {
	f, err := files.open(name)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := archive.WriteHeader(&tar.Header{Name: name, Size: f.Size(), Mode: 0o644}); err != nil {
		return err
	}
	_, err = io.Copy(archive, f)
	return err
}

// ArchiveSize returns the size of the tar archive, if the layout is one.
func (l *Layout) ArchiveSize() (size int64, isArchive bool) {
	info, err := os.Stat(l.path)
	if err != nil || info.IsDir() {
		return 0, false
	}
	return info.Size(), true
}
