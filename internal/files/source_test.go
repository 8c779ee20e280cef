//go:build unix

package files

import (
	"archive/tar"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/affix-oci/affix/internal/store"
)

var edits = map[string]func(path string, size int64) error{
	"both ends": overwriteEnds,
	"time set back": func(path string, size int64) error {
		info, err := os.Stat(path)
		if err != nil {
			return err
		}
		return errors.Join(overwriteEnds(path, size), os.Chtimes(path, info.ModTime(), info.ModTime()))
	},
	"cut short": func(path string, size int64) error { return os.Truncate(path, size/2) },
	"grown":     func(path string, size int64) error { return os.Truncate(path, size+1) },
}

func overwriteEnds(path string, size int64) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, first := f.WriteAt([]byte("x"), 0)
	_, last := f.WriteAt([]byte("x"), size-1)
	return errors.Join(first, last, f.Close())
}

// editor changes a file once the first of its content has been written to it.
func editor(t *testing.T, path string, size int64, edit func(string, int64) error) io.Writer {
	edited := false
	return store.WriterFunc(func(p []byte) (int, error) {
		if !edited && len(p) == store.CopyBufferSize {
			time.Sleep(20 * time.Millisecond) // file times move in ticks
			must(t, edit(path, size))
			edited = true
		}
		return len(p), nil
	})
}

func TestAFileThatChangesIsNotRead(t *testing.T) {
	const size = 4 * store.CopyBufferSize
	for name, edit := range edits {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			path := filepath.Join(dir, "file")
			must(t, os.WriteFile(path, make([]byte, size), 0o600))
			blob, err := new(Loader).Content(t.Context(), path)
			must(t, err)
			if _, err := blob.Stream(t.Context(), editor(t, path, size, edit)); !errors.Is(err, ErrChanged) {
				t.Errorf("during a read: %v", err)
			}
			if _, err := blob.Stream(t.Context(), io.Discard); !errors.Is(err, ErrChanged) {
				t.Errorf("between reads: %v", err)
			}

			must(t, os.WriteFile(path, make([]byte, size), 0o600))
			p := packer{archive: tar.NewWriter(editor(t, path, size, edit)), dir: dir, title: "d", buffer: make([]byte, store.CopyBufferSize)}
			if err := filepath.WalkDir(dir, p.add); !errors.Is(err, ErrChanged) {
				t.Errorf("in a directory: %v", err)
			}
		})
	}
}
