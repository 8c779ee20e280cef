//go:build !unix

package readahead

func allocate(size int) (data []byte, free func()) { return make([]byte, size), func() {} }
