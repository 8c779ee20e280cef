package rig

import "syscall"

// FileCall is a system call on a file, which has not run yet.
type FileCall struct {
	// Name is open, create, read, write, sync, rename and so on.
	Name string
	// Path is absolute. That of a rename is the new one.
	Path string
}

// FileJudge returns the error that a call gets in place of running, or 0 to let it run.
type FileJudge func(FileCall) syscall.Errno
