//go:build unix

package e2e

import (
	"net/http"
	"sync"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

// These tests are about deletes on registries that fail, refuse or have other writers.

var expireBuilds = []string{"repo", "expire", "--include=pr-.*", "--older-than=30d", "-f"}

// before calls act once, ahead of the first request that matches.
func before(pattern string, act func()) rig.Habit {
	once := sync.OnceFunc(act)
	return rig.On(pattern, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		once()
		next.ServeHTTP(w, r)
	})
}

func TestADeleteWhoseAnswerIsLostCounts(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.InTurn(rig.Olareg())), newShell(t)
	seedBuildsAndReleases(&rig.Seeder{T: t, Store: p.Repository("app")})
	p.SetHabits(rig.On("^DELETE", rig.EditHeader(func(_ int, header http.Header) int {
		header.Set("Retry-After", "3600")
		return http.StatusInternalServerError
	})))
	sh.affix(append(expireBuilds, p.Host+"/app")...)
	equal(t, "tags", sh.userTags(p.Host+"/app"), "pr-4 stable v1")
}

func TestATagThatGoesOrMovesWhileItIsReadIsNoFailure(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.InTurn(rig.Olareg())), newShell(t)
	b, direct := seedBuildsAndReleases(&rig.Seeder{T: t, Store: p.Repository("app")}), rig.Start(t, p.Behind).Host+"/app"
	p.SetHabits(before("^GET .*/manifests/sha256:", func() {
		sh.affix("manifest", "delete", "-f", direct+":pr-2")
		sh.affix("manifest", "index", "create", direct+":stable", string(b.own.Digest))
		sh.affix("manifest", "delete", "-f", direct+"@"+string(b.stable.Digest))
	}))
	sh.affix(append(expireBuilds, p.Host+"/app")...)
	equal(t, "tags", sh.userTags(direct), "pr-4 stable v1")
	sh.affix("discover", direct+"@"+string(b.own.Digest), "--require=a/sbom")
}
