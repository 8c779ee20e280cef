//go:build unix

package files

import (
	"os"

	"golang.org/x/sys/unix"
)

func stampOf(f *os.File) (stamp, error) {
	var stat unix.Stat_t
	if err := unix.Fstat(int(f.Fd()), &stat); err != nil {
		return stamp{}, &os.PathError{Op: "stat", Path: f.Name(), Err: err}
	}
	return stamp{stat.Size, stat.Mtim.Nano(), stat.Ctim.Nano()}, nil
}
