//go:build !unix

package files

import (
	"os"
	"time"
)

func stampOf(f *os.File) (stamp, error) {
	info, err := f.Stat()
	if err != nil {
		return stamp{}, err
	}
	return stamp{size: info.Size(), modified: info.ModTime().UnixNano()}, nil
}

// setLinkTime does nothing: here only what a link leads to can be dated.
func setLinkTime(*os.Root, string, time.Time) {}
