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

// stamp differs once a file has been written to.
type stamp struct {
	size, modified int64
	// changed is the time that no writer can set back, where the system has one.
	changed int64
}

// guardedFile is a file that gives only the bytes of the version that was
// stamped. A digest cannot vouch for that: it is as true of a mix of two.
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

// ReadAt looks after it has read, since a write moves the times before the bytes.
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
