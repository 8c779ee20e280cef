//go:build unix

package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

// Hosted registries meter manifest GETs, so these tests count them.
const manifestGETs = "^GET .*/manifests/"

func TestDiscoverReadsOnlyWhatItMust(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	(&rig.Seeder{T: t, Store: p.Repository("app")}).Release("v1", 4, 3)
	app := p.Host + "/app:v1"
	reads := func(found int, flags ...string) int {
		p.SetHabits()
		equal(t, fmt.Sprint("found with ", flags), len(sh.discover(append(flags, app)...).digests()), found)
		return p.Count(manifestGETs)
	}
	equal(t, "plain", reads(6), 0)
	equal(t, "by type", reads(3, "--artifact-type", rig.SBOM), 0)
	equal(t, "with children", reads(34, "--children"), 1)
	equal(t, "a gate", reads(6, "--require", rig.SBOM), 7)

	// A gate is not passed on the word of a list.
	p.SetHabits(rig.On("/referrers/", rig.Rewrite(func(_ *http.Request, answer *httptest.ResponseRecorder) {
		answer.Body = bytes.NewBufferString(strings.ReplaceAll(answer.Body.String(), rig.SBOM, "application/sarif+json"))
	})))
	sh.try("discover", app, "--require", "scan").exits(6, "")
	sh.try("pull", app, "--artifact-type", "scan", "--latest").exits(3, "")
}
