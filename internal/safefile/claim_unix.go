//go:build unix

package safefile

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// claim locks f until release, which may come after f is closed. It fails if another
// run has just taken f for abandoned. Where there are no locks, nothing is taken for that.
func claim(f *os.File) (release func(), claimed bool) {
	fd, err := unix.FcntlInt(f.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		fd = -1 // the lock then ends when f is closed, a moment before it is renamed
	}
	release = func() { _ = unix.Close(fd) }
	taken := errors.Is(unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK)
	if _, err := os.Lstat(f.Name()); taken || errors.Is(err, fs.ErrNotExist) {
		release()
		return nil, false
	}
	return release, true
}

// removeIfAbandoned relies on the system to free the lock of a process that dies.
func removeIfAbandoned(path string) {
	f, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return
	}
	defer f.Close()
	if unix.Flock(int(f.Fd()), unix.LOCK_SH|unix.LOCK_NB) == nil {
		_ = os.Remove(path)
	}
}
