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

// syncDelete runs sync --delete, and returns the tags that it deleted or found to be extra.
func (sh *shell) syncDelete(code int, args ...string) string {
	sh.t.Helper()
	got := sh.try(append([]string{"sync", "--delete", "--format=json"}, args...)...)
	got.exits(code, "")
	var tags []string
	for _, r := range decode[struct {
		Deleted []struct{ Tag, Status string }
	}](sh.t, got.stdout).Deleted {
		tags = append(tags, r.Tag+"="+r.Status)
	}
	return strings.Join(tags, " ")
}

func (sh *shell) pushTags(repo string, tags ...string) {
	for _, tag := range tags {
		sh.affix("push", repo+":"+tag, "-a", "tag="+tag)
	}
}

func TestSyncDeleteFollowsTheSource(t *testing.T) {
	t.Parallel()
	stores := racingBackends()
	stores["layout"] = nil
	for name, backend := range stores {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, sh, to := rig.Start(t, rig.Olareg(rig.NoAPI)), newShell(t), newPlace(t, backend)
			from := p.Host + "/app"
			if to.isLayout {
				to.name += "/new"
			}
			pair := append([]string{from, to.name}, to.flags("to-")...)
			platforms := seedBuilds(&rig.Seeder{T: t, Store: p.Repository("app")}, 6)
			sh.affix("tag", from+":pr-1", "alias")
			equal(t, "the first run", sh.syncDelete(0, pair...), "")
			local := sh.digest(to.args("attach", "@:pr-1", "--artifact-type", "a/local", "-a", "k=v")...)

			sh.affix("manifest", "delete", "-rf", "--children", from+":pr-0")
			sh.affix("tag", "--delete", from+":alias")
			// The source still has the signed platform of this one.
			sh.affix("manifest", "delete", "-f", from+":pr-2")
			equal(t, "without --delete", sh.sync(0, append(pair, "--check")...).statuses(), "")
			equal(t, "a check", sh.syncDelete(6, append(pair, "--check")...), "alias=extra pr-0=extra pr-2=extra")
			equal(t, "a dry run", sh.syncDelete(0, append(pair, "--dry-run")...), "alias=extra pr-0=extra pr-2=extra")
			equal(t, "a run", sh.syncDelete(0, pair...), "alias=deleted pr-0=deleted pr-2=deleted")
			equal(t, "a check afterwards", sh.syncDelete(0, append(pair, "--check")...), "")
			equal(t, "tags", sh.userTags(to.args("@")...), "pr-1 pr-3 pr-4 pr-5")
			sh.try(to.args("resolve", "@@"+string(platforms[0].Digest))...).exits(3, "")
			equal(t, "signatures of the deleted platform", len(sh.discover(to.args("@@"+string(platforms[0].Digest))...).digests()), 0)
			sameSet(t, "what the mirror attached", sh.discover(to.args("@:pr-1")...).digests(), local)
			sh.affix(to.args("repo", "check", "@")...)
		})
	}
}

func TestSyncDeleteKeepsToItsScope(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	from, to := p.Host+"/app", p.Host+"/mirror"
	sh.pushTags(from, "v1", "v2", "v3", "v4", "v5")
	sh.affix("sync", from, to)
	stale := []string{"v6", "v7", "v8", "v9"}
	sh.pushTags(to, append(stale, "own")...)
	var deleted []string
	for shard := range 2 {
		equal(t, "over the limit for all shards", sh.syncDelete(6, from, to, "--include=v.*", "--max-delete=3", fmt.Sprint("--shard=", shard, "/2")), "")
	}
	for shard := range 2 {
		got := sh.syncDelete(0, from, to, "--include=v.*", "--newest=1", "--max-delete=4", fmt.Sprint("--shard=", shard, "/2"))
		deleted = append(deleted, strings.Fields(strings.ReplaceAll(got, "=deleted", ""))...)
	}
	sameSet(t, "deleted by the shards", deleted, stale...)
	equal(t, "tags", sh.userTags(to), "own v1 v2 v3 v4 v5")
	sh.pushTags(to, "v6")
	equal(t, "deleted while no tag passes the gate", sh.syncDelete(6, from, to, "--include=v.*", "--require=signature"), "v6=deleted")
	sh.try("sync", from, to, "--max-delete=3").exits(2, "needs --delete")
	sh.try("sync", from, to, "--delete", "--platform=").exits(2, "empty value")
}

func TestSyncDeleteDoesNotTrustADoubtfulSource(t *testing.T) {
	t.Parallel()
	p, mirror, sh := rig.Start(t, rig.Olareg()), rig.Start(t, rig.Olareg()), newShell(t)
	from, to := p.Host+"/app", mirror.Host+"/app"
	sh.pushTags(from, "a", "b", "c", "d")
	sh.affix("sync", from, to)
	sh.pushTags(to, "stale")
	sh.pushTags(from, "new")
	refused := rig.Refusal(http.StatusForbidden, "DENIED", "no")
	cutShort := rig.Rewrite(func(_ *http.Request, answer *httptest.ResponseRecorder) {
		answer.Body = bytes.NewBufferString(strings.Replace(answer.Body.String(), `,"d"`, "", 1))
	})
	for _, c := range []struct {
		code  int
		habit rig.Habit
	}{{4, rig.On("/manifests/new", refused)}, {4, rig.On("/tags/list", refused)}, {1, rig.On("/tags/list", cutShort)}} {
		p.SetHabits(c.habit)
		equal(t, "deleted", sh.syncDelete(c.code, from, to), "")
	}
	p.SetHabits()
	equal(t, "deleted for an empty source", sh.syncDelete(3, p.Host+"/mistyped", to, "--max-delete=100"), "")

	// The tags of a wrong source do not count towards the half.
	sh.pushTags(p.Host+"/wrong", "1", "2", "3", "4", "5", "6", "7")
	sh.try("sync", "--delete", p.Host+"/wrong", to).exits(6, "6 of the target's 6 tags.*more than half.*Hint: .*--max-delete")
	sh.try("sync", "--delete", from, to, "--max-delete=7").exits(6, "8 of the target's 13 tags.*the limit is 7")
	equal(t, "deletes", mirror.Count("^DELETE"), 0)
	sh.affix("sync", "--delete", from, to, "--max-delete=8")
	equal(t, "tags", sh.userTags(to), "a b c d new")
}

func TestSyncDeleteWithTwoPairsForOneTarget(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	sh.pushTags(p.Host+"/a", "a1", "a2")
	sh.pushTags(p.Host+"/b", "b1", "b2")
	run := func(code int, second string) string {
		sh.write("sync.yaml", fmt.Appendf(nil, `
pairs:
  - {source: %[1]s/a, target: %[1]s/mirror, delete: true, max-delete: 5}
  - {target: %[1]s/mirror, max-delete: 5, source: %[1]s/%[2]s}
`, p.Host, second))
		sh.sync(code, "--config=sync.yaml")
		return sh.userTags(p.Host + "/mirror")
	}
	for range 2 {
		equal(t, "tags", run(0, "b, delete: true"), "a1 a2 b1 b2")
	}
	for _, tag := range []string{"/a:a1", "/b:b1"} {
		sh.affix("manifest", "delete", "-f", p.Host+tag)
	}
	equal(t, "while one source fails", run(3, "absent, delete: true"), "a1 a2 b1 b2")
	equal(t, "while one pair does not delete", run(0, "b, include: b.*"), "a2 b1 b2")
	equal(t, "when both delete", run(0, "b, delete: true"), "a2 b2")
}
