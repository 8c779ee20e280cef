//go:build amd64 || arm64

package rig

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// fileCalls says which argument of a call is a descriptor, and whether the next one is a path below it.
// close is not among them: when it fails for real, the descriptor is closed all the same.
var fileCalls = map[int32]struct {
	name    string
	fd      int
	hasPath bool
}{
	unix.SYS_OPENAT: {"open", 0, true}, unix.SYS_NEWFSTATAT: {"stat", 0, true}, unix.SYS_FSTAT: {"stat", 0, false},
	unix.SYS_READ: {"read", 0, false}, unix.SYS_PREAD64: {"read", 0, false}, unix.SYS_GETDENTS64: {"list", 0, false},
	unix.SYS_WRITE: {"write", 0, false}, unix.SYS_PWRITE64: {"write", 0, false}, unix.SYS_COPY_FILE_RANGE: {"write", 2, false},
	unix.SYS_FTRUNCATE: {"truncate", 0, false}, unix.SYS_FALLOCATE: {"write", 0, false},
	unix.SYS_FSYNC: {"sync", 0, false}, unix.SYS_FDATASYNC: {"sync", 0, false}, unix.SYS_FLOCK: {"lock", 0, false},
	unix.SYS_RENAMEAT: {"rename", 2, true}, unix.SYS_RENAMEAT2: {"rename", 2, true}, unix.SYS_LINKAT: {"link", 2, true},
	unix.SYS_MKDIRAT: {"mkdir", 0, true}, unix.SYS_UNLINKAT: {"remove", 0, true},
}

// notification and verdict are seccomp_notif and seccomp_notif_resp of seccomp_unotify(2).
type notification struct {
	id        uint64
	thread, _ uint32
	number, _ int32
	_         uint64
	args      [6]uint64
}

type verdict struct {
	id    uint64
	_     int64
	errno int32
	flags uint32
}

// FileWatcher makes the file operations of a program fail, with no help from that program and no privilege.
type FileWatcher struct{ launcher string }

// NewFileWatcher returns an error if the system cannot do this. It takes Linux 5.19.
func NewFileWatcher(t T) (*FileWatcher, error) {
	w := &FileWatcher{filepath.Join(t.TempDir(), "watchfiles")}
	if out, err := exec.Command("go", "build", "-o", w.launcher, "github.com/affix-oci/affix/test/rig/watchfiles").CombinedOutput(); err != nil {
		t.Fatal(err, "\n", string(out))
	}
	trial := exec.Command("true")
	defer w.Watch(t, trial, func(FileCall) syscall.Errno { return 0 })()
	if out, err := trial.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("%w: %s", err, out)
	}
	return w, nil
}

// Watch changes cmd so that judge sees each of its file operations, one at a time. Call stop when cmd has ended.
func (w *FileWatcher) Watch(t T, cmd *exec.Cmd, judge FileJudge) (stop func()) {
	sockets, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	Must(t, err)
	theirs := os.NewFile(uintptr(sockets[1]), "supervisor")
	var numbers []string
	for number := range fileCalls {
		numbers = append(numbers, strconv.Itoa(int(number)))
	}
	cmd.Args = append([]string{w.launcher, strings.Join(numbers, ","), cmd.Path}, cmd.Args...)
	cmd.Path, cmd.ExtraFiles = w.launcher, []*os.File{theirs}
	done := make(chan error)
	go func() { done <- errors.Join(supervise(sockets[0], judge), unix.Close(sockets[0])) }()
	return func() { Must(t, errors.Join(theirs.Close(), <-done)) }
}

// supervise answers the calls of a program until it has ended.
func supervise(socket int, judge FileJudge) error {
	control := make([]byte, unix.CmsgSpace(4))
	_, size, _, _, err := unix.Recvmsg(socket, make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC)
	if err != nil || size == 0 {
		return err // a launcher that sends nothing says why itself
	}
	messages, err := unix.ParseSocketControlMessage(control[:size])
	if err != nil {
		return err
	}
	fds, err := unix.ParseUnixRights(&messages[0])
	if err != nil {
		return err
	}
	listener := os.NewFile(uintptr(fds[0]), "seccomp")
	defer listener.Close()
	for {
		ready := []unix.PollFd{{Fd: int32(fds[0]), Events: unix.POLLIN}}
		if _, err := unix.Poll(ready, -1); err != nil && !errors.Is(err, unix.EINTR) {
			return err
		}
		if ready[0].Revents&unix.POLLHUP != 0 {
			return nil
		}
		var n notification
		if ready[0].Revents&unix.POLLIN == 0 || !ioctl(fds[0], unix.SECCOMP_IOCTL_NOTIF_RECV, unsafe.Pointer(&n)) {
			continue
		}
		v := verdict{id: n.id}
		if call, ok := n.fileCall(); ok {
			v.errno = -int32(judge(call))
		}
		if v.errno == 0 {
			v.flags = unix.SECCOMP_USER_NOTIF_FLAG_CONTINUE
		}
		ioctl(fds[0], unix.SECCOMP_IOCTL_NOTIF_SEND, unsafe.Pointer(&v))
	}
}

// ioctl fails if the call is no longer waiting, as after a kill.
func ioctl(fd int, request uintptr, arg unsafe.Pointer) (ok bool) {
	for {
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(arg)); errno != unix.EINTR {
			return errno == 0
		}
	}
}

// fileCall is not ok for a socket or a pipe, nor for an unlock, which cannot fail.
func (n notification) fileCall() (call FileCall, ok bool) {
	kind := fileCalls[n.number]
	call.Name = kind.name
	switch {
	case kind.name == "lock" && n.args[1]&unix.LOCK_UN != 0:
		return call, false
	case kind.name == "open" && n.args[2]&unix.O_CREAT != 0:
		call.Name = "create"
	}
	if kind.hasPath {
		call.Path = n.text(n.args[kind.fd+1])
	}
	if !filepath.IsAbs(call.Path) {
		link := fmt.Sprintf("/proc/%d/fd/%d", n.thread, int32(n.args[kind.fd]))
		if int32(n.args[kind.fd]) == unix.AT_FDCWD {
			link = fmt.Sprintf("/proc/%d/cwd", n.thread)
		}
		base, _ := os.Readlink(link)
		call.Path = filepath.Join(strings.TrimSuffix(base, " (deleted)"), call.Path)
	}
	return call, filepath.IsAbs(call.Path)
}

// text reads a string from the memory of the caller.
func (n notification) text(address uint64) string {
	memory, err := os.Open(fmt.Sprintf("/proc/%d/mem", n.thread))
	if err != nil {
		return ""
	}
	defer memory.Close()
	data := make([]byte, unix.PathMax)
	_, _ = memory.ReadAt(data, int64(address)) // it is short at the end of a mapping
	text, _, _ := bytes.Cut(data, []byte{0})
	return string(text)
}
