package files

import (
	"io/fs"
	"os"
	"path/filepath"

	"github.com/affix-oci/affix/internal/safefile"
)

// rootedFile is a file by its name, which works even where its mode forbids opening it.
type rootedFile struct {
	root *os.Root
	name string
}

func (f rootedFile) Chown(uid, gid int) error     { return f.root.Lchown(f.name, uid, gid) }
func (f rootedFile) Chmod(mode fs.FileMode) error { return f.root.Chmod(f.name, mode) }

func isExecutable(mode fs.FileMode) bool { return mode&0o100 != 0 }

// withExecutable sets or clears the executable bits of mode, if needed. Whoever may read the file may then run it.
func withExecutable(mode fs.FileMode, executable bool) fs.FileMode {
	switch {
	case executable == isExecutable(mode):
		return mode
	case executable:
		return mode | mode&0o444>>2
	}
	return mode &^ 0o111
}

// keepAccess gives a new file the mode and owner of the one that it replaces, so that a private file
// stays private.
func (s *stage) keepAccess(name string, old fs.FileInfo) {
	staged, err := s.root.Lstat(s.treePath(name))
	if err != nil || !staged.Mode().IsRegular() || !old.Mode().IsRegular() {
		return
	}
	mode := old.Mode()
	// An archive records whether each file is executable. A plain layer without the annotation may still
	// be executable.
	if !s.isLayer[name] {
		mode = withExecutable(mode, isExecutable(staged.Mode()))
	}
	safefile.KeepAccess(rootedFile{s.root, s.treePath(name)}, old, mode)
}

// joinGroup gives new files in a setgid directory the group that they would have got if created there,
// where permitted.
func (s *stage) joinGroup(name string, parent fs.FileInfo) {
	_, gid, known := safefile.Owner(parent)
	if !known || parent.Mode()&fs.ModeSetgid == 0 {
		return
	}
	join := func(path string, entry fs.DirEntry, err error) error {
		if err == nil && s.root.Lchown(path, -1, gid) == nil && entry.IsDir() {
			if info, err := entry.Info(); err == nil {
				_ = s.root.Chmod(path, info.Mode()|fs.ModeSetgid)
			}
		}
		return nil
	}
	// A walk would follow a link at its start.
	if info, err := s.root.Lstat(s.treePath(name)); err == nil && info.IsDir() {
		_ = fs.WalkDir(s.root.FS(), filepath.ToSlash(s.treePath(name)), join)
	} else {
		_ = s.root.Lchown(s.treePath(name), -1, gid)
	}
}
