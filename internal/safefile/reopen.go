package safefile

import (
	"fmt"
	"io"
	"os"
)

// Opened is an *os.File or a *Scratch.
type Opened interface {
	Name() string
	Fd() uintptr
	Stat() (os.FileInfo, error)
}

// Reopen opens the same file for reading, with an offset of its own. It returns nil if it cannot.
func Reopen(opened Opened, offset int64) *os.File {
	was, err := opened.Stat()
	if err != nil {
		return nil
	}
	// On Linux, the first path works also for a file that has no name, or has been replaced.
	for _, path := range []string{fmt.Sprint("/proc/self/fd/", opened.Fd()), opened.Name()} {
		f, err := os.Open(path)
		if err != nil {
			continue
		}
		if is, err := f.Stat(); err == nil && os.SameFile(was, is) {
			if _, err := f.Seek(offset, io.SeekStart); err == nil {
				return f
			}
		}
		_ = f.Close()
	}
	return nil
}
