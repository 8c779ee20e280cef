//go:build linux && (amd64 || arm64)

// Watchfiles runs a program whose system calls wait for a supervisor's word. It is the child's half of rig.WatchFiles.
//
//	watchfiles NUMBER,NUMBER... PATH ARG0 ARG...
//
// It sends the descriptor on which those calls are announced over the socket that it has as descriptor 3.
package main

import (
	"log"
	"os"
	"runtime"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

const supervisor = 3

func main() {
	// The filter is on one thread, which must be the one that becomes the program.
	runtime.LockOSThread()
	filter := []unix.SockFilter{{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}} // the number of the call
	for text := range strings.SplitSeq(os.Args[1], ",") {
		number, err := strconv.ParseUint(text, 10, 32)
		must(err)
		filter = append(filter,
			unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: uint32(number), Jf: 1},
			unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_USER_NOTIF})
	}
	filter = append(filter, unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW})
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}

	must(unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)) // which lets any user set a filter
	// Without the second flag, each of Go's signals would restart a call, and it would be counted twice.
	const flags = unix.SECCOMP_FILTER_FLAG_NEW_LISTENER | unix.SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV
	listener, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, flags, uintptr(unsafe.Pointer(&program)))
	if errno != 0 {
		log.Fatal("seccomp: ", errno)
	}
	must(unix.Sendmsg(supervisor, []byte{0}, unix.UnixRights(int(listener)), nil, 0))
	must(unix.Close(supervisor))
	must(unix.Exec(os.Args[2], os.Args[3:], os.Environ()))
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
