//go:build !unix

package safefile

import "os"

// claim has nothing to do, since Windows does not remove a file that is open.
func claim(*os.File) (release func(), claimed bool) { return func() {}, true }

func removeIfAbandoned(path string) { _ = os.Remove(path) }
