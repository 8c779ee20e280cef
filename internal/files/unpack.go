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
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/compression"
	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// entryCost is what each entry counts against the limit besides its content.
const entryCost = 4 << 10

// Errors of unsafe content.
var (
	ErrOutside     = fault.Check.Errorf("it leads outside the output directory")
	ErrUnpackLimit = compression.ErrLimit
)

// IsDirectory reports whether a layer is a packed directory.
func IsDirectory(desc oci.Descriptor) bool { return desc.Annotations[annotationUnpack] == "true" }

func linkEscapes(name, target string) bool {
	return path.IsAbs(target) || filepath.IsAbs(target) || !filepath.IsLocal(filepath.FromSlash(path.Join(path.Dir(name), target)))
}

// unpacker extracts one archive into a tree that stands in for the output directory.
type unpacker struct {
	tree   *os.Root
	title  string // what the names in the archive start with
	into   string // what stands for title in the tree
	limit  int64
	spent  int64
	modes  map[string]fs.FileMode // of directories, for when nothing more is written to them
	times  map[string]time.Time   // likewise
	buffer []byte
}

func (u *unpacker) overLimit() error {
	return fmt.Errorf("%w of %d MiB, counting %d KiB for each entry", ErrUnpackLimit, u.limit>>20, entryCost>>10)
}

func (u *unpacker) unpack(ctx context.Context, compressed io.Reader, tarDigest string) error {
	zip, _, err := compression.NewReader(compressed)
	if err != nil {
		return fault.Check.Errorf("not a valid archive: %w", err)
	}
	defer zip.Close()
	want, known := oci.AsDigest(tarDigest)
	digester := digest.Canonical.Digester()
	if known {
		digester = want.Algorithm().Digester()
	}
	var read int64 // bounds what headers do not declare, such as padding
	stream := io.TeeReader(zip, store.WriterFunc(func(p []byte) (int, error) {
		read += int64(len(p))
		if read > u.limit {
			return 0, u.overLimit()
		}
		_, _ = digester.Hash().Write(p)
		return len(p), ctx.Err()
	}))
	u.buffer = make([]byte, store.CopyBufferSize)
	archive := tar.NewReader(stream)
	for {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if errors.Is(err, tar.ErrHeader) || errors.Is(err, io.ErrUnexpectedEOF) {
			return fault.Check.Errorf("not a valid archive: %w", err)
		}
		if err != nil {
			return err
		}
		if err := u.extract(ctx, header, archive); err != nil {
			return fmt.Errorf("%q: %w", header.Name, err)
		}
	}
	if _, err := io.Copy(io.Discard, stream); err != nil || !known {
		return err
	}
	return oci.Verify(want, digester.Digest())
}

// place returns where a name of the archive goes in the tree.
func (u *unpacker) place(name string) (string, error) {
	relative, err := filepath.Rel(filepath.FromSlash(u.title), filepath.FromSlash(name))
	if err != nil || !filepath.IsLocal(relative) {
		return "", fault.Check.Errorf("it lies outside the directory %q that the archive holds", u.title)
	}
	return filepath.Join(u.into, relative), nil
}

func (u *unpacker) extract(ctx context.Context, header *tar.Header, content io.Reader) error {
	if header.Size > u.limit-u.spent-entryCost {
		return u.overLimit()
	}
	u.spent += max(header.Size, 0) + entryCost
	if leadsTo(header, u.title) {
		return nil
	}
	name, err := u.place(header.Name)
	if err != nil {
		return err
	}
	mode := header.FileInfo().Mode().Perm()
	switch header.Typeflag {
	case tar.TypeDir:
		u.modes[name], u.times[name] = mode, header.ModTime
		return confine(u.tree.MkdirAll(name, 0o777))
	case tar.TypeReg, tar.TypeGNUSparse:
		return create(u.tree, name, func() error { return u.writeFile(name, mode, header, content) })
	case tar.TypeSymlink:
		err := create(u.tree, name, func() error { return u.tree.Symlink(filepath.FromSlash(header.Linkname), name) })
		if err == nil {
			setLinkTime(u.tree, name, header.ModTime)
		}
		return err
	case tar.TypeLink:
		target, err := u.place(header.Linkname)
		if err != nil {
			return err
		}
		if info, err := u.tree.Lstat(target); err != nil || !info.Mode().IsRegular() {
			return fault.Check.Errorf("it is a hard link to %q, which is not a file of the archive", header.Linkname)
		}
		return create(u.tree, name, func() error { return u.tree.Link(target, name) })
	}
	notice.Warnf(ctx, "leaving out %s, which is not a file, directory or link", header.Name)
	return nil
}

func (u *unpacker) writeFile(name string, mode fs.FileMode, header *tar.Header, content io.Reader) error {
	f, err := u.tree.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = io.CopyBuffer(store.WriterFunc(f.Write), content, u.buffer)
	_ = f.Chmod(mode) // some file systems have no modes
	if err := errors.Join(err, f.Close()); err != nil {
		return err
	}
	_ = u.tree.Chtimes(name, header.ModTime, header.ModTime) // nor do all take every time
	return nil
}

// create runs makeEntry, which must fail if name exists. If needed, it makes the parents or removes
// the old entry, and retries.
func create(root *os.Root, name string, makeEntry func() error) error {
	err := makeEntry()
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = root.MkdirAll(filepath.Dir(name), 0o777)
	case errors.Is(err, fs.ErrExist):
		err = root.Remove(name)
	default:
		return confine(err)
	}
	if err == nil {
		err = makeEntry()
	}
	return confine(err)
}

// confine turns the error with which os.Root stops an escape into ErrOutside. The os package does not export it.
func confine(err error) error {
	if err != nil && strings.HasSuffix(err.Error(), "path escapes from parent") {
		return ErrOutside
	}
	return err
}

// checkLinks fails if a symbolic link in tree leads out of it, alone or through others.
func checkLinks(tree *os.Root) error {
	return fs.WalkDir(tree.FS(), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.Type()&fs.ModeSymlink == 0 {
			return err
		}
		target, err := tree.Readlink(name)
		if err != nil {
			return err
		}
		if _, err := tree.Stat(name); linkEscapes(name, filepath.ToSlash(target)) || errors.Is(confine(err), ErrOutside) {
			return fmt.Errorf("the link %q to %q: %w", name, target, ErrOutside)
		}
		return nil
	})
}
