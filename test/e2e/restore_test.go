//go:build unix

package e2e

import (
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/test/rig"
)

func TestAnUntaggedHoleDoesNotHoldBackTheTags(t *testing.T) {
	t.Parallel()
	for _, lost := range []string{"manifest", "layer"} {
		sh, from, to := newShell(t), newPlace(t, nil), newPlace(t, rig.Olareg())
		sh.files("tagged", "untagged")
		tagged := sh.digest(from.args("push", "@:v1", "tagged")...)
		holes := map[string]string{"manifest": sh.digest(from.args("push", "@", "untagged")...), "layer": string(digest.FromString("untagged"))}
		sh.loseBlob(from.name, holes[lost])
		sh.try("restore", to.name, "--input", from.name).exits(3, "the tags are restored.*"+holes[lost])
		equal(t, "the tag", sh.affix("resolve", to.name+":v1"), tagged)
	}
}
