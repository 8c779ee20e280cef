//go:build unix

package readahead

import "syscall"

// leastMapped is the size from which a buffer is worth two system calls.
const leastMapped = 64 << 10

// allocate returns a buffer that must not be touched after free. A large one is not on
// Go's heap, since the collector lets garbage grow as large as that, which would double the budget.
func allocate(size int) (data []byte, free func()) {
	if size >= leastMapped {
		if data, err := syscall.Mmap(-1, 0, size, syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_ANON|syscall.MAP_PRIVATE); err == nil {
			return data, func() { _ = syscall.Munmap(data) }
		}
	}
	return make([]byte, size), func() {}
}
