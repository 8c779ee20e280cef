//go:build unix

package safefile

import (
	"io/fs"
	"syscall"
)

// Owner returns the user and group of a file, where the system has them.
func Owner(info fs.FileInfo) (uid, gid int, known bool) {
	stat, known := info.Sys().(*syscall.Stat_t)
	if !known {
		return 0, 0, false
	}
	return int(stat.Uid), int(stat.Gid), true
}
