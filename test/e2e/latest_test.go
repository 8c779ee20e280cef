//go:build unix

package e2e

import "testing"

func TestLatestWarnsOfATieThatIsNotTheRunnerUp(t *testing.T) {
	t.Parallel()
	sh, at := newShell(t), newPlace(t, nil)
	sh.affix(at.args("push", "@:v1")...)
	attach := func(seconds string) string {
		return sh.digest(at.args("attach", "@:v1", "--artifact-type", "a/b", "-a", created+"2020-01-01T00:00:"+seconds+"Z")...)
	}
	attach("10.2")
	newest := attach("10.5")
	sh.try(at.args("discover", "@:v1", "--latest")...).exits(0, `\A\z`)
	whole := attach("10")
	sh.try(at.args("discover", "@:v1", "--latest")...).exits(0, "no date tells whether "+newest+" or "+whole)
}
