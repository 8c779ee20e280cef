//go:build !unix

package safefile

import "io/fs"

// Owner returns the user and group of a file, where the system has them.
func Owner(fs.FileInfo) (uid, gid int, known bool) { return 0, 0, false }
