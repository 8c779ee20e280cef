//go:build unix

package e2e

import (
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

func TestARemovedPlatformTakesItsBuildAttestation(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	b, image := seedBuildx(t, p.Repository("app"), false), p.Host+"/app:v1"
	sh.affix("manifest", "index", "update", image, "--remove", b.platforms[0], "--remove", b.platforms[1], "--add", b.platforms[1])
	sameSet(t, "the index", sh.discover(image, "--children").digests(), b.platforms[1], b.platforms[2], b.attestations[1], b.attestations[2])
}
