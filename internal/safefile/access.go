package safefile

import "io/fs"

// ModeBits are the bits that chmod sets.
const ModeBits = fs.ModePerm | fs.ModeSetuid | fs.ModeSetgid | fs.ModeSticky

// Replacement is a file that is about to take another's place.
type Replacement interface {
	Chown(uid, gid int) error
	Chmod(mode fs.FileMode) error
}

// KeepAccess gives f the mode and, as far as is permitted, the owner and group
// of old. It cannot fail, since some file systems have neither.
func KeepAccess(f Replacement, old fs.FileInfo, mode fs.FileMode) {
	// Set the owner first, since chown clears the setuid and setgid bits.
	if uid, gid, known := Owner(old); known && f.Chown(uid, gid) != nil {
		// Setuid and setgid must not grant the rights of a different user or group.
		if f.Chown(uid, -1) != nil {
			mode &^= fs.ModeSetuid
		}
		if f.Chown(-1, gid) != nil {
			mode &^= fs.ModeSetgid
		}
	}
	_ = f.Chmod(mode & ModeBits)
}
