package files

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/compression"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/store"
)

// packDirectory makes a gzipped tar whose entries start with title.
func (l *Loader) packDirectory(ctx context.Context, dir, title string) (store.Blob, error) {
	l.packing.Lock()
	defer l.packing.Unlock()
	if l.packed == nil {
		var err error
		if l.packed, err = l.temporaryFile(); err != nil {
			return store.Blob{}, fmt.Errorf("pack %s: %w", dir, err)
		}
	}
	tarDigest := digest.Canonical.Digester()
	blob, err := spool(ctx, l.packed, func(w io.Writer) error {
		zip, err := compression.Gzip.NewWriter(w)
		if err != nil {
			return err
		}
		p := packer{archive: tar.NewWriter(io.MultiWriter(zip, tarDigest.Hash())), dir: dir, title: title, fixedTime: l.FixedTime, buffer: make([]byte, store.CopyBufferSize)}
		p.warn = func(format string, args ...any) { notice.Warnf(ctx, format, args...) }
		// The separator makes the walk enter a directory that is named by a link.
		err = filepath.WalkDir(dir+string(filepath.Separator), p.add)
		if err == nil {
			err = p.archive.Close()
		}
		return errors.Join(err, zip.Close())
	})
	if err != nil {
		return blob, fmt.Errorf("pack %s: %w", dir, err)
	}
	blob.Annotations = map[string]string{annotationUnpack: "true", annotationTarDigest: string(tarDigest.Digest())}
	return blob, nil
}

type packer struct {
	archive    *tar.Writer
	dir, title string
	fixedTime  *time.Time
	buffer     []byte
	warn       func(format string, args ...any)
}

func (p packer) add(file string, entry fs.DirEntry, err error) error {
	if err != nil {
		return err
	}
	info, err := entry.Info()
	if err != nil {
		return err
	}
	relative, err := filepath.Rel(p.dir, file)
	if err != nil {
		return err
	}
	header := &tar.Header{
		Name:    path.Join(p.title, filepath.ToSlash(relative)),
		Mode:    int64(info.Mode().Perm()),
		ModTime: info.ModTime().Truncate(time.Second),
	}
	if p.fixedTime != nil {
		header.ModTime = *p.fixedTime
	}
	switch {
	case info.IsDir() && isStage(entry.Name()):
		return fs.SkipDir
	case info.IsDir():
		header.Typeflag = tar.TypeDir
	case info.Mode().IsRegular():
		return p.addFile(file, header)
	case info.Mode()&fs.ModeSymlink != 0:
		target, err := os.Readlink(file)
		if err != nil {
			return err
		}
		header.Typeflag, header.Linkname = tar.TypeSymlink, filepath.ToSlash(target)
		if linkEscapes(header.Name, header.Linkname) {
			p.warn("%s links outside, to %s, so pulling it needs --allow-path-traversal", header.Name, target)
		}
	default:
		p.warn("leaving out %s, which is not a file, directory or link", file)
		return nil
	}
	return p.archive.WriteHeader(header)
}

func (p packer) addFile(file string, header *tar.Header) error {
	f, err := os.Open(file)
	if err != nil {
		return err
	}
	defer f.Close()
	content, err := guard(f)
	if err != nil {
		return err
	}
	header.Typeflag, header.Size = tar.TypeReg, content.stamp.size
	if err := p.archive.WriteHeader(header); err != nil {
		return err
	}
	_, err = io.CopyBuffer(p.archive, io.NewSectionReader(content, 0, header.Size), p.buffer)
	return err
}
