// Package safefile replaces files so that a crash leaves the old content or the new, never a mix.
package safefile

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
)

const tempPrefix = ".affix-tmp-"

// IsTemp reports whether Temp made this name.
func IsTemp(name string) bool { return strings.HasPrefix(name, tempPrefix) }

// Temp creates a file with a fresh name in dir. Unlike os.CreateTemp it leaves
// the mode to the umask, since the file is going to be renamed into place.
func Temp(dir string) (*os.File, error) { return create(dir, tempPrefix) }

func create(dir, prefix string) (*os.File, error) {
	return os.OpenFile(filepath.Join(dir, prefix+rand.Text()), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o666)
}

// Install syncs and closes f, then renames it to path.
func Install(f *os.File, path string) error {
	if err := errors.Join(f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), path)
}

// Discard closes and removes f. After Install it does nothing.
func Discard(f *os.File) {
	_ = f.Close()
	_ = os.Remove(f.Name())
}

// Replace gives path the content that write produces, staged in tempDir. A file
// that is already there keeps its mode and owner. What a killed run left for path is removed.
func Replace(path, tempDir string, write func(io.Writer) error) error {
	return replace(path, tempDir, func(f *os.File) error { return write(f) })
}

func replace(path, tempDir string, write func(*os.File) error) error {
	f, release, err := tempFor(path, tempDir)
	if err != nil {
		return fmt.Errorf("write %s: %w", path, errors.Unwrap(err)) // without the temporary name
	}
	defer release()
	defer Discard(f)
	old, err := os.Stat(path)
	replaces := err == nil
	if replaces {
		_ = f.Chmod(old.Mode().Perm()) // private content must not be readable meanwhile
	}
	if err := write(f); err != nil {
		return err
	}
	if replaces {
		KeepAccess(f, old, old.Mode())
	}
	return Install(f, path)
}

// WriteFile is Replace for bytes.
func WriteFile(path, tempDir string, data []byte) error {
	return Replace(path, tempDir, func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	})
}

// Target returns the file to replace for a path that the user named as output,
// which may be a link to it. A device or pipe has to be written through instead,
// and so has what /dev/stdout leads to, since the shell holds it open.
func Target(path string) (target string, replaceable bool) {
	if _, err := os.Lstat(path); err != nil {
		return path, true
	}
	target, err := filepath.EvalSymlinks(path)
	if err != nil || target != filepath.Clean(path) && (strings.HasPrefix(path, "/dev/") || strings.HasPrefix(path, "/proc/")) {
		return path, false
	}
	info, err := os.Stat(target)
	return target, err == nil && info.Mode().IsRegular()
}

// Output writes data to a path that the user chose.
func Output(path string, data []byte) error {
	target, replaceable := Target(path)
	if !replaceable {
		return os.WriteFile(path, data, 0o666)
	}
	return WriteFile(target, filepath.Dir(target), data)
}

// SyncDir makes the renames in dir durable.
func SyncDir(dir string) error {
	if runtime.GOOS == "windows" {
		return nil // directories cannot be synced there
	}
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
