//go:build unix

package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

func TestSyncOfASourceWithNothingInIt(t *testing.T) {
	t.Parallel()
	catalog := rig.On("/v2/_catalog", rig.Answer(http.StatusOK, "application/json", `{"repositories":["app","emptied","gone"]}`))
	from, sh := rig.Start(t, rig.Olareg(), catalog, rig.On("/gone/", rig.Refusal(http.StatusNotFound, "NAME_UNKNOWN", "unknown"))), newShell(t)
	seedSigned(t, from.Repository("app"), 1)
	sh.try("sync", from.Host+"/typo", from.Host+"/mirror").exits(3, "no tags")
	sh.try("sync", from.Host+"/typo", from.Host+"/mirror", "--check").exits(3, "no tags")
	equal(t, "by the catalog", sh.sync(0, from.Host+"/*", "--to-oci-layout", "all/*").statuses(), "v0=copied")
	sh.try("sync", from.Host+"/app", from.Host+"/mirror", "--from-referrers-repo", from.Host+"/typo").exits(0, "referrers repository of the source has no tags")
}

func TestSyncBringsWhatALayoutHoldsWithoutATag(t *testing.T) {
	t.Parallel()
	host, sh := rig.Start(t, rig.Olareg(rig.NoAPI)).Host, newShell(t)
	bare, image := sh.digest("push", "--oci-layout", "saved", "-a", "n=bare"), sh.digest("push", "--oci-layout", "saved", "-a", "n=image")
	note := sh.digest("attach", "--oci-layout", "saved@"+image, "--artifact-type", "a/note", "-a", "a=b")
	signature := sh.digest("attach", "--oci-layout", "saved@"+note, "--artifact-type", rig.Signature, "-a", "a=b")
	for repo, shards := range map[string][]string{host + "/whole": {"0/1"}, host + "/shares": {"0/2", "1/2"}} {
		sh.sync(6, "--from-oci-layout", "saved", repo, "--check")
		for _, shard := range shards {
			sh.sync(0, "--from-oci-layout", "saved", repo, "--shard", shard)
		}
		sh.affix("resolve", repo+"@"+bare)
		sameSet(t, "attached", sh.discover(repo+"@"+image).digests(), note, signature)
		sh.sync(0, "--from-oci-layout", "saved", repo, "--check")
	}
}

func TestSyncSaysThatAPlatformLeavesItsIndexBehind(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	seeder := &rig.Seeder{T: t, Store: p.Repository("app")}
	seeder.Release("v1", 2, 1)
	seeder.Release("v2", 2, 1)
	seeder.Commit()
	for platforms, want := range map[string]int{"linux/arm64": 1, "linux/arm64,linux/amd64": 0} {
		got := sh.try("sync", p.Host+"/app", p.Host+"/mirror", "--platform", platforms)
		got.ok()
		equal(t, "notices for "+platforms, strings.Count(got.stderr, "does not come along"), want)
	}
}

func TestSyncCopiesNoPartOfATagThatItKeeps(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg(rig.NoAPI)), newShell(t)
	seeder := &rig.Seeder{T: t, Store: p.Repository("app")}
	seeder.Release("v1", 2, 1)
	bare := seeder.Put(rig.Artifact{Name: "untagged"})
	seeder.Put(rig.Artifact{Name: "note", Subject: bare})
	seeder.Commit()
	sh.affix("push", p.Host+"/mirror:v1")
	got := sh.sync(0, p.Host+"/app", p.Host+"/mirror", "--no-clobber")
	equal(t, "tags", got.statuses(), "v1=kept")
	equal(t, "untagged", len(got.Untagged), 1)
	equal(t, "the one that no tag leads to", got.Untagged[0].Digest, string(bare.Digest))
}

func TestSyncOfARegistryWithoutACatalog(t *testing.T) {
	t.Parallel()
	host := rig.Start(t, rig.Olareg(), rig.On("/v2/_catalog", rig.Answer(http.StatusNotFound, "text/plain", ""))).Host
	newShell(t).try("sync", host+"/team/*", host+"/mirror/*").exits(5, "no catalog.*--config")
}

func TestAPairWaitsForThePairThatWritesItsSource(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Permissive(true)), newShell(t)
	sh.write("sync.yaml", fmt.Appendf(nil, `
pairs:
  - {source: %[1]s/app, target: %[1]s/stage/app}
  - {source: '%[1]s/stage/*', target: '%[1]s/prod/*'}
  - {source: %[1]s/prod/app, target: disk, to-oci-layout: true}
  - {source: disk, from-oci-layout: true, target: %[1]s/far}
`, p.Host))
	for _, tag := range []string{"v1", "v2"} {
		pushed := sh.digest("push", p.Host+"/app:"+tag, "-a", "tag="+tag)
		sh.try("sync", "--config=sync.yaml", "--check").exits(6, "stage/app is shown as it is now.*1 missing")
		sh.affix("sync", "--config=sync.yaml")
		equal(t, "at the end of the chain", sh.affix("resolve", p.Host+"/far:"+tag), pushed)
		sh.affix("sync", "--config=sync.yaml", "--check")
	}
}

func TestPairsInACycleRunAsTheyAreListed(t *testing.T) {
	t.Parallel()
	for _, order := range []string{"ab ba bc cb", "ab bc cb", "ab bc ac", "ab ba ab bc", "ab ac ba bc ca cb"} {
		p, sh := rig.Start(t, rig.Olareg()), newShell(t)
		config := "pairs:\n"
		for _, pair := range strings.Fields(order) {
			config += fmt.Sprintf("- {source: %s/%c, target: %[1]s/%[3]c, delete: true}\n", p.Host, pair[0], pair[1])
		}
		sh.write("sync.yaml", []byte(config))
		for _, name := range []string{"a", "b", "c"} {
			sh.affix("push", p.Host+"/"+name+":latest", "--reproducible")
		}
		pushed := sh.digest("push", p.Host+"/a:latest,v2", "-a", "new=yes")
		sh.affix("sync", "--config=sync.yaml", "--dry-run")
		sh.affix("sync", "--config=sync.yaml")
		for _, name := range []string{"a:latest", "b:latest", "c:latest", "a:v2", "c:v2"} {
			equal(t, order+": "+name, sh.affix("resolve", p.Host+"/"+name), pushed)
		}
	}
}

func TestTheShardsOfLinkedPairsMissNoTag(t *testing.T) {
	t.Parallel()
	for _, pairs := range []string{"a/z>b/z b/z>c/z", "d/z>c/z a/z>b/z b/z>c/z", "c/*>a/* a/*>c/*"} {
		p, sh := rig.Start(t, rig.Permissive(true)), newShell(t)
		sh.affix("push", p.Host+"/a/z:v0,v1,v2,v3,v4,v5,v6,v7,v8")
		sh.pushTags(p.Host+"/d/z", "v0")
		sh.affix("copy", p.Host+"/a/z:v0", p.Host+"/d/z:v0")
		sh.pushTags(p.Host+"/c/other", "v0")
		config := "pairs:\n"
		for _, pair := range strings.Fields(pairs) {
			source, target, _ := strings.Cut(pair, ">")
			config += fmt.Sprintf("- {source: '%s/%s', target: '%[1]s/%[3]s'}\n", p.Host, source, target)
		}
		sh.write("sync.yaml", []byte(config))
		for shard := range 3 {
			sh.affix("sync", "--config=sync.yaml", fmt.Sprint("--shard=", shard, "/3"))
		}
		equal(t, pairs, sh.userTags(p.Host+"/c/z"), sh.userTags(p.Host+"/a/z"))
	}
}

func TestADryRunDoesNotMissWhatAnEarlierPairWouldMake(t *testing.T) {
	t.Parallel()
	sh, host := newShell(t), rig.Start(t, rig.Permissive(true)).Host
	sh.affix("push", host+"/a/app:v1")
	sh.write("sync.yaml", []byte(strings.ReplaceAll(`pairs: [{source: "@/a/*", target: "@/b/*"}, {source: "@/b/*", target: "@/c/*"}]`, "@", host)))
	sh.try("sync", "--config", "sync.yaml", "--dry-run").exits(0, `\ANotice: \S+/b/app is shown as it is now[^\n]*\n\z`)
}
