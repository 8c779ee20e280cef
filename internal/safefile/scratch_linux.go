package safefile

import (
	"os"

	"golang.org/x/sys/unix"
)

func openNameless(dir string) (*os.File, error) {
	return os.OpenFile(dir, os.O_RDWR|os.O_EXCL|unix.O_TMPFILE, 0o600)
}
