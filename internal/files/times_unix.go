//go:build unix

package files

import (
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

func stampOf(f *os.File) (stamp, error) {
	var stat unix.Stat_t
	if err := unix.Fstat(int(f.Fd()), &stat); err != nil {
		return stamp{}, &os.PathError{Op: "stat", Path: f.Name(), Err: err}
	}
	return stamp{stat.Size, stat.Mtim.Nano(), stat.Ctim.Nano()}, nil
}

// setLinkTime dates a symbolic link itself, if the file system can.
func setLinkTime(root *os.Root, name string, modified time.Time) {
	dir, err := root.Open(filepath.Dir(name))
	if err != nil {
		return
	}
	defer dir.Close()
	if at, err := unix.TimeToTimespec(modified); err == nil {
		_ = unix.UtimesNanoAt(int(dir.Fd()), filepath.Base(name), []unix.Timespec{at, at}, unix.AT_SYMLINK_NOFOLLOW)
	}
}
