//go:build unix

package e2e

import "testing"

func TestDiscoverNoticesATagWithoutContent(t *testing.T) {
	t.Parallel()
	sh, at := newShell(t), newPlace(t, nil)
	sh.loseBlob(at.name, sh.digest(at.args("push", "@:v1")...))
	sh.try(at.args("discover", "@:v1")...).exits(3, "not found in the layout")
}
