package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

func pinned(digest string) string { return strings.Replace(digest, "sha256:", "pinned-", 1) }

func TestRestoreOfAnImageWithoutATag(t *testing.T) {
	t.Parallel()
	sh, host := newShell(t), rig.Start(t, rig.Olareg()).Host
	sh.files("lone", "tagged", "signature")
	lone, tagged := sh.digest("push", host+"/app", "lone"), sh.digest("push", host+"/app:v1", "tagged")
	sh.affix("attach", host+"/app@"+lone, "--artifact-type", rig.Signature, "signature")
	save := []string{"backup", "--include-referrers", host + "/app@" + lone, host + "/app:v1", host + "/app@" + tagged, "-o"}
	sh.affix(append(save, "site.tar", "--full-reference")...)
	sh.affix(append(save, "plain.tar")...)

	for input, target := range map[string]string{"site.tar": "/bundle/app", "plain.tar": "/plain/app"} {
		sh.try("restore", "--input", input, host+target).exits(0, lone+" has no tag.*--tag-pinned")
		sh.try("restore", "--input", input, host+target, "--tag-pinned").exits(0, "^$")
		equal(t, "the pinned tag", sh.affix("resolve", host+target+":"+pinned(lone)), lone)
	}
	// The tag v1 may move next month, so a bundle pins all that it names by digest.
	sameSet(t, "tags", strings.Fields(sh.affix("repo", "tags", host+"/bundle/app")), "v1", pinned(lone), pinned(tagged))
	got := sh.affix("restore", "--input", "site.tar", host+"/json/*", "--tag-pinned", "--format", "go-template={{range .images}}{{.status}}:{{.target}} {{end}}")
	at := "copied:" + host + "/json/app"
	sameSet(t, "images", strings.Fields(got), at+":v1", at+"@"+lone, at+"@"+tagged)
	sh.try("restore", "--input", "site.tar", "--oci-layout", "layouts/*").exits(0, "^$")
}

func TestAPinnedTagLastsAsLongAsTheSourceHasItsImage(t *testing.T) {
	t.Parallel()
	sh, mirror := newShell(t), rig.Start(t, rig.Olareg()).Host+"/app"
	sh.files("lone", "tagged", "signature")
	lone := sh.digest("push", "--oci-layout", "source", "lone")
	sh.affix("push", "--oci-layout", "source:v1,v2", "tagged")
	sh.affix("attach", "--oci-layout", "source:v1", "--artifact-type", rig.Signature, "signature")
	sync := func(flags ...string) outcome {
		return sh.try(append([]string{"sync", "--from-oci-layout", "source", mirror}, flags...)...)
	}
	tagsAre := func(want ...string) {
		t.Helper()
		sameSet(t, "tags", strings.Fields(sh.affix("repo", "tags", mirror)), want...)
	}

	sync("--tag-pinned", "--require", rig.Signature).exits(0, "leaving out .*"+lone)
	tagsAre("v1", "v2")
	sync().exits(0, "--tag-pinned")
	sync("--tag-pinned", "--check").exits(6, "1 missing")
	for _, shard := range []string{"1/2", "2/2"} {
		sync("--tag-pinned", "--delete", "--shard", shard).ok()
	}
	for _, flags := range [][]string{{"--tag-pinned"}, {"--check"}, {"--exclude", "nightly"}, {"--shard", "1/2"}, {"--shard", "2/2"}} {
		sync(append(flags, "--delete")...).ok()
		tagsAre("v1", "v2", pinned(lone))
	}
	sh.affix("manifest", "delete", "-f", "--oci-layout", "source@"+lone)
	sync("--tag-pinned", "--delete").ok()
	tagsAre("v1", "v2")
}

// pinnedSite saves, with these flags, a tag that has an SBOM, and an image without one that is named by its digest.
func pinnedSite(t *testing.T, flags ...string) (sh *shell, host, lone string) {
	sh, host = newShell(t), rig.Start(t, rig.Olareg()).Host
	sh.files("lone", "tagged", "other")
	lone = sh.digest("push", host+"/app", "lone")
	sh.affix("attach", host+"/app@"+lone, "--artifact-type", "a/note", "other")
	sh.affix("push", host+"/app:v1", "tagged")
	sh.affix("attach", host+"/app:v1", "--artifact-type", rig.SBOM, "other")
	sh.affix(append([]string{"backup", "--include-referrers", host + "/app@" + lone, host + "/app:v1", "-o", "site.tar"}, flags...)...)
	return sh, host, lone
}

func TestAPinnedImageFailsOnce(t *testing.T) {
	t.Parallel()
	sh, host, lone := pinnedSite(t, "--full-reference")
	dryRun := []string{"restore", "--input", "site.tar", host + "/inside/*", "--dry-run", "--format", "go-template={{range .untagged}}{{.status}}{{end}}"}
	equal(t, "before it is there", sh.affix(dryRun...), "missing")
	for _, flag := range []string{"--no-tty", "--tag-pinned"} {
		sh.try("restore", "--input", "site.tar", host+"/inside/*", "--require", "sbom", flag).exits(6, " 1 failed at the gate.*"+lone)
	}
}

func TestAGateThatRefusesAllOfALayoutFails(t *testing.T) {
	t.Parallel()
	sh, host, lone := pinnedSite(t)
	leftOut := sh.affix("restore", "--input", "site.tar", host+"/some", "--require", "sbom", "--format", "go-template={{range .leftOut}}{{.reason}} {{.digest}}{{end}}")
	equal(t, "beside a tag", leftOut, "refused "+lone)

	sh.affix("backup", "--include-referrers", host+"/app@"+lone, "-o", "lone.tar")
	sh.try("restore", "--input", "lone.tar", host+"/none", "--require", "sbom").exits(6, "1 failed at the gate")
	sh.try("sync", "--from-oci-layout", "lone.tar", host+"/none", "--verify", "false").exits(6, "1 failed at the gate")
	sh.try("backup", "--oci-layout", "lone.tar", "--include-referrers", "--require", "sbom", "-o", "empty.tar").exits(6, "required attachments are missing")
}

func TestNoFilterDropsAPinnedImageInSilence(t *testing.T) {
	t.Parallel()
	sh, host, lone := pinnedSite(t, "--full-reference")
	for i, flags := range [][]string{{"--exclude", ".*-debug"}, {"--include", "v1", "--tag-pinned"}} {
		sync := append([]string{"sync", "--from-oci-layout", "site.tar", fmt.Sprint(host, "/", i, "/*")}, flags...)
		sh.affix("sync", "--from-oci-layout", "site.tar", sync[3], "--include", "v1")
		sh.try(append(sync, "--check")...).exits(6, "1 missing")
		sh.affix(sync...)
		sh.affix("resolve", fmt.Sprint(host, "/", i, "/app@", lone))
	}
	sh.try("sync", "--from-oci-layout", "site.tar", host+"/chosen/*", "--newest", "1").exits(0, "leaving out .*"+lone)
}

func TestATagWithADigestStaysPinned(t *testing.T) {
	t.Parallel()
	sh, p := newShell(t), rig.Start(t, rig.Olareg())
	host, index := p.Host, string((&rig.Seeder{T: t, Store: p.Repository("app")}).Release("v1", 2, 0).Digest)
	sh.affix("backup", "--full-reference", host+"/app:v1@"+index, "-o", "site.tar")
	sh.affix("restore", "--input", "site.tar", host+"/tagged/*", "--tag-pinned")
	sameSet(t, "tags", strings.Fields(sh.affix("repo", "tags", host+"/tagged/app")), "v1", pinned(index))

	other := sh.digest("push", host+"/taken/app:v1")
	sh.try("restore", "--input", "site.tar", host+"/taken/*", "--no-clobber").exits(0, index+" has no tag")
	equal(t, "the tag that was kept", sh.affix("resolve", host+"/taken/app:v1"), other)
	sh.affix("resolve", host+"/taken/app@"+index)

	const warning = " is pinned, and --platform gives it another digest"
	sh.try("restore", "--input", "site.tar", host+"/narrow/*", "--platform", "linux/amd64").exits(0, index+warning)
	for _, name := range []string{"@" + index, ":v1@" + index} {
		sh.try("backup", host+"/app"+name, "--platform", "linux/amd64", "-o", "narrow.tar").exits(0, index+warning)
	}
	sh.try("backup", host+"/app:v1", "--platform", "linux/amd64", "-o", "narrow.tar").exits(0, "^$")
}

func TestSyncDeleteSparesWhatTheSourceHasWithoutATag(t *testing.T) {
	t.Parallel()
	sh, p := newShell(t), rig.Start(t, rig.Olareg())
	seeder, app := &rig.Seeder{T: t, Store: p.Repository("app")}, p.Host+"/app"
	old := string(seeder.Release("v1", 2, 1).Digest)
	seeder.Release("v2", 1, 1)
	for _, form := range []string{"--full-reference", "--no-tty"} {
		sh.affix("backup", "--include-referrers", form, app+":v2", app+"@"+old, "-o", form[2:]+".tar")
		for i, runs := range [][]string{{"--shard=1/3", "--shard=2/3", "--shard=3/3"}, {"--shard=3/3", "--shard=2/3", "--shard=1/3"}, {"--include=v.*"}} {
			mirror := fmt.Sprint(p.Host, "/", form[2:], i, "/app")
			sh.affix("sync", app, mirror)
			before := sh.discover(mirror+"@"+old, "--children").digests()
			for _, flag := range runs {
				sh.affix("sync", "--from-oci-layout", form[2:]+".tar", mirror, "--delete", flag)
				sameSet(t, form+" "+flag, sh.discover(mirror+"@"+old, "--children").digests(), before...)
				sh.affix("resolve", mirror+"@"+old)
			}
			equal(t, "tags", sh.affix("repo", "tags", mirror), "v2")
		}
	}
}

func TestSyncDeleteFromABundleOfDigestsAlone(t *testing.T) {
	t.Parallel()
	sh, host := newShell(t), rig.Start(t, rig.Olareg()).Host
	sh.files("april", "may")
	sync := []string{"sync", "--from-oci-layout", "site.tar", host + "/inside/*", "--tag-pinned", "--delete", "--max-delete", "5"}
	for _, month := range []string{"april", "may"} {
		image := sh.digest("push", host+"/app", month)
		sh.affix("backup", "--full-reference", host+"/app@"+image, "-o", "site.tar")
		sh.try(sync...).exits(0, "^$")
		equal(t, month, sh.affix("repo", "tags", host+"/inside/app"), pinned(image))
	}
}
