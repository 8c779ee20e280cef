package safefile

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// tempFor creates the file that is to replace path, and removes those that killed runs
// made for it. Until release, other runs see that this one is in use.
func tempFor(path, dir string) (f *os.File, release func(), err error) {
	// A hash, since the name itself may be too long to add to.
	prefix := fmt.Sprintf("%s%.6x-", tempPrefix, sha256.Sum256([]byte(filepath.Base(path))))
	files, _ := os.ReadDir(dir) // they only take room if they stay
	for _, file := range files {
		if strings.HasPrefix(file.Name(), prefix) && file.Type().IsRegular() {
			removeIfAbandoned(filepath.Join(dir, file.Name()))
		}
	}
	for {
		if f, err = create(dir, prefix); err != nil {
			return nil, nil, err
		}
		if release, claimed := claim(f); claimed {
			return f, release, nil
		}
		Discard(f)
	}
}
