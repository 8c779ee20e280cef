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

func TestNoShardDeletesWhatTheSourceHasRenamed(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	for i, order := range [][]int{{0, 1, 2}, {2, 1, 0}} {
		from, to := fmt.Sprint(p.Host, "/app", i), fmt.Sprint(p.Host, "/mirror", i)
		seedBuilds(&rig.Seeder{T: t, Store: p.Repository(fmt.Sprint("app", i))}, 6)
		sh.affix("sync", from, to)
		for n := range 6 {
			sh.affix("attach", fmt.Sprint(to, ":pr-", n), "--platform=linux/amd64", "--artifact-type=a/local", "-a", "k=v")
			sh.affix("tag", fmt.Sprint(from, ":pr-", n), fmt.Sprint("v", n))
			sh.affix("tag", "--delete", fmt.Sprint(from, ":pr-", n))
		}
		for _, shard := range order {
			sh.syncDelete(0, from, to, "--include=(pr-|v).", "--max-delete=6", fmt.Sprint("--shard=", shard, "/3"))
		}
		equal(t, "tags", sh.userTags(to), "v0 v1 v2 v3 v4 v5")
		for n := range 6 {
			sh.affix("discover", fmt.Sprint(to, ":v", n), "--platform=linux/amd64", "--require=a/local")
		}
	}
}

func TestSyncDeleteReadsItsFiltersNarrowly(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	from, to := p.Host+"/app", p.Host+"/mirror"
	sh.pushTags(from, "3.19.0")
	sh.pushTags(to, "3.20.1,3.20", "3.22.0,3", "release-1")
	sh.try("sync", from, to, "--delete", "--max-delete=9", "--exclude=^release-").exits(2, `write --exclude 'release-\.\*'`)
	equal(t, "deleted", sh.syncDelete(0, from, to, "--max-delete=9", "--semver=<3.21"), "3.20=deleted 3.20.1=deleted")
}

func TestSyncDeleteNeedsTheTagsOfTheTarget(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	from, to := p.Host+"/app", p.Host+"/mirror"
	sh.pushTags(from, "v1")
	p.SetHabits(rig.On("/mirror/tags/list", refuseIt))
	sh.syncDelete(0, from, to, "--dry-run") // it may just not be there yet
	sh.syncDelete(4, from, to)
	sh.syncDelete(4, from, to, "--check")

	// One refusal is how some registries speak of a new repository.
	p.SetHabits(rig.On("/mirror/tags/list", rig.First(1, refuseIt)))
	sh.syncDelete(0, from, to)
	sh.pushTags(to, "stale")
	p.SetHabits(rig.On("/mirror/tags/list", rig.First(1, refuseIt)))
	sh.syncDelete(4, from, to)
}

func TestAWildcardPairHasASayWhereItsCatalogShowsNothing(t *testing.T) {
	t.Parallel()
	first, second, mirror, sh := rig.Start(t, rig.Permissive(true)), rig.Start(t, rig.Permissive(true)), rig.Start(t, rig.Permissive(true)), newShell(t)
	sh.pushTags(first.Host+"/app", "a1")
	sh.pushTags(second.Host+"/tool", "t1")
	sh.pushTags(mirror.Host+"/app", "a0", "a1", "b1")
	run := func(code int, deletes bool) string {
		sh.write("sync.yaml", fmt.Appendf(nil, "pairs: [{source: '%s/*', target: '%s/*', delete: true, max-delete: 5}, {source: '%s/*', target: '%[2]s/*', delete: %[4]t}]",
			first.Host, mirror.Host, second.Host, deletes))
		sh.sync(code, "--config=sync.yaml")
		return sh.userTags(mirror.Host + "/app")
	}
	equal(t, "while it does not delete", run(0, false), "a0 a1 b1")
	second.SetHabits(rig.On("/_catalog", refuseIt))
	equal(t, "while its catalog fails", run(4, true), "a0 a1 b1")
	second.SetHabits()
	equal(t, "when both delete", run(0, true), "a1")
}

func TestASourceWithOnlyTheTagOfADeleteIsEmpty(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	from, to := p.Host+"/app", p.Host+"/mirror"
	sh.pushTags(from, "affix-deleting-0123456789ab", "affix-trial-abcdefghijkl-a")
	sh.pushTags(to, "v1")
	equal(t, "deleted", sh.syncDelete(0, from, to, "--max-delete=9"), "")
	sh.try("sync", from, to, "--delete").exits(0, "Warning: no tag of .*/mirror is deleted")
}

func TestATagThatTheSourceGetsBackStays(t *testing.T) {
	t.Parallel()
	for name, backend := range map[string]rig.Backend{"api": rig.Olareg(), "tags": rig.Olareg(rig.NoAPI), "layout": nil} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, sh, to := rig.Start(t, rig.Olareg()), newShell(t), newPlace(t, backend)
			seedBuilds(&rig.Seeder{T: t, Store: p.Repository("app")}, 3)
			from := p.Host + "/app"
			pair := append([]string{from, to.name, "--max-delete=9"}, to.flags("to-")...)
			sh.affix("tag", from+":pr-2", "alias")
			sh.affix("sync", "--delete", pair[0], pair[1], fmt.Sprint("--to-oci-layout=", to.isLayout))
			sh.affix("manifest", "delete", "-rf", "--children", from+":pr-0")
			sh.affix("manifest", "delete", "-rf", "--children", from+":pr-1")
			sh.affix("tag", "--delete", from+":alias")
			direct := rig.Start(t, p.Behind).Host + "/app"
			after := func(tag string) rig.Habit {
				return rig.On("^HEAD .*/manifests/"+tag, rig.First(1, rig.Rewrite(func(*http.Request, *httptest.ResponseRecorder) {
					sh.affix("tag", direct+":pr-2", tag)
				})))
			}
			p.SetHabits(after("pr-0"), after("alias"))
			equal(t, "deleted", sh.syncDelete(0, pair...), "pr-1=deleted")
			equal(t, "tags", sh.userTags(to.args("@")...), "alias pr-0 pr-2")
			sh.affix(to.args("discover", "@:pr-0", "--platform=linux/amd64", "--require", rig.Signature)...)
		})
	}
}

func TestSyncDeleteDoesNotTrustAListThatLacksWhatItHasCopied(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	sh.affix("push", p.Host+"/app:v1", "-a", "k=v")
	sh.affix("push", p.Host+"/mirror:stale,own")
	p.SetHabits(rig.On("/mirror/tags/list", rig.Answer(http.StatusOK, "application/json", `{"tags":["stale"]}`)))
	sh.try("sync", "--delete", "--max-delete=9", p.Host+"/app", p.Host+"/mirror").exits(5, "has the tag v1 and does not list it")
	equal(t, "deletes", p.Count("^DELETE"), 0)
}

func TestSyncDeleteFailsIfItDaresNotRemoveATag(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	sh.affix("push", p.Host+"/app:v1", "--reproducible")
	sh.affix("push", p.Host+"/mirror:v1,rc1", "--reproducible")
	p.SetHabits(rig.On("^(PUT|POST)", refuseIt))
	sh.try("sync", "--delete", p.Host+"/app", p.Host+"/mirror").exits(4, "rc1 stays, since this job may not push")
}

func TestShardsThatUntagOneImageAtOnceDeleteIt(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.InTurn(rig.Olareg())), newShell(t)
	sh.pushTags(p.Host+"/app", "v1")
	stale, direct := sh.digest("push", p.Host+"/mirror:s0,s1,s2,s3,s4,s5,s6,s7"), rig.Start(t, p.Behind).Host
	shard := func(host, index string) {
		sh.affix("sync", "--delete", "--max-delete=9", host+"/app", host+"/mirror", "--shard="+index+"/2")
	}
	p.SetHabits(before("^DELETE .*/manifests/s[0-7]", func() { shard(direct, "1") }))
	shard(p.Host, "0")
	equal(t, "tags", sh.userTags(direct+"/mirror"), "v1")
	sh.try("resolve", direct+"/mirror@"+stale).exits(3, "not found")
}

func TestATagThatIsMirroredBothWaysIsNotDeleted(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	sh.pushTags(p.Host+"/a", "a1")
	sh.pushTags(p.Host+"/b", "a0", "b1")
	sh.write("sync.yaml", fmt.Appendf(nil, "pairs: [{source: %s/a, target: %[1]s/b}, {source: %[1]s/b, target: %[1]s/a, include: b.*}]", p.Host))
	sh.try("sync", "--config=sync.yaml", "--delete", "--max-delete=9").exits(0, "mirrored both ways")
	equal(t, "tags", sh.userTags(p.Host+"/a")+", "+sh.userTags(p.Host+"/b"), "a1 b1, a1 b1")
}
