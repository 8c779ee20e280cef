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

// install moves the tree into the directory, and notes how to take each step back.
func (s *stage) install() error {
	if err := s.merge("."); err != nil {
		return err
	}
	// Modes are not worth failing over: some file systems have none.
	for _, it := range s.items {
		if info, err := s.root.Lstat(it.name); err == nil && info.Mode().IsRegular() && it.Annotations[annotationExecutable] == "true" {
			mode := info.Mode().Perm()
			_ = s.root.Chmod(it.name, mode|mode&0o444>>2) // whoever may read it may run it
		}
	}
	// Deepest first, as a directory may close itself.
	for _, dir := range slices.Backward(slices.Sorted(maps.Keys(s.modes))) {
		if info, err := s.root.Lstat(dir); err == nil && info.IsDir() && dir != "." {
			_ = s.root.Chmod(dir, s.modes[dir])
		}
	}
	return nil
}

func (s *stage) merge(dir string) error {
	entries, err := fs.ReadDir(s.root.FS(), filepath.ToSlash(s.treePath(dir)))
	if err != nil {
		return err
	}
	for _, entry := range entries {
		name := filepath.Join(dir, entry.Name())
		if isStage(entry.Name()) {
			return fault.Check.Errorf("the name %q is reserved for unfinished downloads", name)
		}
		if err := s.mergeEntry(name, entry.IsDir()); err != nil {
			return err
		}
	}
	return nil
}

func (s *stage) mergeEntry(name string, isDir bool) error {
	old, err := s.root.Lstat(name)
	if err == nil && isDir {
		old, err = s.root.Stat(name) // a link to a directory will do, if it stays inside
		if errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("%s is a broken link where the artifact has a directory", name)
		}
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = s.move(s.treePath(name), name)
		if isDir && errors.Is(err, fs.ErrExist) {
			return s.merge(name) // another pull has just made it
		}
		return err
	case err != nil:
		return fmt.Errorf("%s: %w", name, confine(err))
	case isDir && !old.IsDir():
		return fmt.Errorf("%s is a file where the artifact has a directory", name)
	case isDir:
		if _, fromArchive := s.modes[name]; fromArchive && old.Mode()&0o200 == 0 && s.root.Chmod(name, old.Mode()|0o700) == nil {
			s.undo = append(s.undo, func() error { return s.root.Chmod(name, old.Mode()) })
		}
		return s.merge(name)
	case old.IsDir():
		return fmt.Errorf("%s is a directory where the artifact has a file", name)
	case s.opts.KeepExisting:
		return fmt.Errorf("%s: %w", name, ErrExists)
	}
	return s.replace(name)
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
