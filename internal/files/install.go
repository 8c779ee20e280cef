package files

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/affix-oci/affix/internal/fault"
)

// install moves the tree into the directory, and records how to undo each step.
func (s *stage) install() error {
	if err := s.merge("."); err != nil {
		return err
	}
	// Modes are not worth failing over: some file systems have none.
	for _, it := range s.items {
		if info, err := s.root.Lstat(it.name); err == nil && info.Mode().IsRegular() && it.Annotations[annotationExecutable] == "true" {
			_ = s.root.Chmod(it.name, withExecutable(info.Mode(), true))
		}
	}
	// Deepest first, since a directory's mode may forbid entering it.
	for _, dir := range slices.Backward(slices.Sorted(maps.Keys(s.modes))) {
		if info, err := s.root.Lstat(dir); err == nil && info.IsDir() && dir != "." {
			_ = s.root.Chmod(dir, s.modes[dir]|info.Mode()&fs.ModeSetgid)
		}
	}
	return nil
}

func (s *stage) merge(dir string) error {
	entries, err := fs.ReadDir(s.root.FS(), filepath.ToSlash(s.treePath(dir)))
	if err != nil {
		return err
	}
	parent, err := s.root.Stat(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		name := filepath.Join(dir, entry.Name())
		if isStage(entry.Name()) {
			return fault.Check.Errorf("the name %q is reserved for unfinished downloads", name)
		}
		if err := s.mergeEntry(name, entry.IsDir(), parent); err != nil {
			return err
		}
	}
	return nil
}

func (s *stage) mergeEntry(name string, isDir bool, parent fs.FileInfo) error {
	old, err := s.root.Lstat(name)
	if err == nil && isDir && old.Mode()&fs.ModeSymlink != 0 {
		if s.inArchive(name) {
			return s.replaceLink(name, parent)
		}
		old, err = s.root.Stat(name) // a link to a directory will do, if it stays inside
		if errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("%s is a directory in the artifact, but a broken link on disk", name)
		}
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
		s.joinGroup(name, parent)
		err = s.move(s.treePath(name), name)
		if isDir && errors.Is(err, fs.ErrExist) {
			return s.merge(name) // another pull has just made it
		}
		return err
	case err != nil:
		return fmt.Errorf("%s: %w", name, confine(err))
	case isDir && !old.IsDir():
		return fmt.Errorf("%s is a directory in the artifact, but a file on disk", name)
	case isDir:
		s.enter(name, old)
		return s.merge(name)
	case old.IsDir():
		return fmt.Errorf("%s is a file in the artifact, but a directory on disk", name)
	case s.opts.KeepExisting:
		return fmt.Errorf("%s: %w", name, ErrExists)
	}
	s.keepAccess(name, old)
	return s.replace(name)
}

// enter prepares to merge into an existing directory, which keeps its mode. A directory from an
// archive is made writable meanwhile, since an earlier pull may have made it read-only.
func (s *stage) enter(name string, old fs.FileInfo) {
	_, fromArchive := s.modes[name]
	delete(s.modes, name)
	if fromArchive && old.Mode()&0o200 == 0 && s.root.Chmod(name, old.Mode()|0o700) == nil {
		s.modes[name] = old.Mode()
		s.undo = append(s.undo, func() error { return s.root.Chmod(name, old.Mode()) })
	}
}

// inArchive reports whether name is below a directory that is unpacked.
func (s *stage) inArchive(name string) bool {
	return slices.ContainsFunc(s.items, func(it *item) bool { return IsDirectory(it.Descriptor) && isBelow(it.name, name) })
}

// replaceLink replaces a link with a directory. An earlier version of the artifact may have had the link.
func (s *stage) replaceLink(name string, parent fs.FileInfo) error {
	if s.opts.KeepExisting {
		return fmt.Errorf("%s: %w", name, ErrExists)
	}
	if err := s.move(name, s.oldPath(strconv.Itoa(len(s.undo)))); err != nil {
		return err
	}
	s.joinGroup(name, parent)
	return s.move(s.treePath(name), name)
}

// replace keeps the old file as a hard link, so that its name never goes missing.
func (s *stage) replace(name string) error {
	backup := s.oldPath(strconv.Itoa(len(s.undo)))
	if s.root.Link(name, backup) != nil {
		if err := s.root.Rename(name, backup); err != nil {
			return err
		}
	}
	s.undo = append(s.undo, func() error { return s.root.Rename(backup, name) })
	return s.root.Rename(s.treePath(name), name)
}

func (s *stage) move(from, to string) error {
	if err := s.root.Rename(from, to); err != nil {
		return err
	}
	s.undo = append(s.undo, func() error { return s.root.Rename(to, from) })
	return nil
}

func (s *stage) rollBack() (err error) {
	for _, undo := range slices.Backward(s.undo) {
		err = errors.Join(err, undo())
	}
	return err
}

func isStage(name string) bool { return strings.HasPrefix(strings.ToLower(name), stageName) }
