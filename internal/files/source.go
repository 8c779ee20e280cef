package files

import (
	"context"
	"io"
	"os"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
)

// ErrChanged reports a file that was written to while it was read.
var ErrChanged = fault.Check.Errorf("it changed while it was being read")

// stamp is the size and times of a file, which change when it is written to.
type stamp struct {
	size, modified int64
	// changed is the status change time, which a writer cannot set back. Not every system has it.
	changed int64
}

// guardedFile fails a read once the file has changed. A digest cannot catch that, since it would
// simply be the digest of the mixed bytes.
type guardedFile struct {
	file  *os.File
	stamp stamp
}

func guard(f *os.File) (guardedFile, error) {
	now, err := stampOf(f)
	return guardedFile{f, now}, err
}

func (f guardedFile) check() error {
	now, err := stampOf(f.file)
	if err == nil && now != f.stamp {
		err = &os.PathError{Op: "read", Path: f.file.Name(), Err: ErrChanged}
	}
	return err
}

// ReadAt checks after reading, since a write updates the times before it changes the bytes.
func (f guardedFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.file.ReadAt(p, offset)
	if err := f.check(); err != nil {
		return 0, err
	}
	return n, err
}

// fileBlob returns the regular file f as it is now. The blob opens it anew for each read.
func fileBlob(f *os.File) (store.Blob, error) {
	first, err := stampOf(f)
	path := f.Name()
	return store.Blob{
		Descriptor: oci.Descriptor{Size: first.size},
		Open: func(_ context.Context, from, to int64) (io.ReadCloser, error) {
			f, err := os.Open(path)
			if err != nil {
				return nil, err
			}
			content := guardedFile{f, first}
			if err := content.check(); err != nil {
				_ = f.Close()
				return nil, err
			}
			return store.Section{SectionReader: io.NewSectionReader(content, from, to-from), Closer: f}, nil
		},
	}, err
}
