//go:build unix

package e2e

import (
	"net/http"
	"testing"
	"time"

	"github.com/affix-oci/affix/test/rig"
)

// tagMovers are the targets of the tests of tag moves. The interop build adds zot.
var tagMovers = map[string]rig.Profile{
	"keeps":           {Backend: rig.Olareg(), Habit: func() rig.Habit { return rig.All() }},
	"moved-tag-drops": rig.DeleteProfiles["moved-tag-drops"],
	"lost-tag-drops":  rig.DeleteProfiles["lost-tag-drops"],
}

// release pushes two platforms under tags that move, and an index of them. It returns the platforms.
func (sh *shell) release(repo, version string) (platforms []string) {
	for _, arch := range []string{"amd64", "arm64"} {
		platforms = append(platforms, sh.digest("push", repo+":"+arch, "--artifact-platform", "linux/"+arch, "-a", "version="+version))
	}
	sh.affix("manifest", "index", "create", repo+":"+version+",latest", "amd64", "arm64")
	return platforms
}

func (sh *shell) has(repo string, digests ...string) {
	sh.t.Helper()
	for _, d := range digests {
		sh.affix("manifest", "fetch", repo+"@"+d)
	}
}

// moveToIndex runs a command that moves the tag of an image to an index. If the registry refuses that, it follows the hint.
func (sh *shell) moveToIndex(tag string, args ...string) {
	sh.t.Helper()
	if moved := sh.try(args...); moved.code != 0 {
		moved.exits(5, "between an image and an index.*changing manifest media-type.*Hint: remove the tag first")
		sh.affix("tag", "--delete", tag)
		sh.affix(args...)
	}
}

var tagMoves = map[string]func(sh *shell, from, to string){
	"sync moves the tags of platforms": func(sh *shell, from, to string) {
		first := sh.release(from, "v1")
		sh.affix("sync", from, to)
		second := sh.release(from, "v2")
		sh.affix("sync", from, to)
		sh.has(to, append(first, second...)...)
	},
	"sync moves the only tags of an index and of its platforms": func(sh *shell, from, to string) {
		first := sh.release(from, "v1")
		sh.affix("sync", from, to, "--exclude", "v.*")
		sh.release(from, "v2")
		sh.affix("sync", from, to, "--exclude", "v.*")
		sh.has(to, append(first, sh.affix("resolve", from+":v1"))...)
	},
	"the tags of an index with untagged platforms move one by one": func(sh *shell, from, to string) {
		first := sh.release(from, "v1")
		sh.release(from, "v2")
		sh.affix("copy", from+":v1", to+":latest,stable")
		for _, tag := range []string{"latest", "stable"} {
			sh.affix("copy", from+":v2", to+":"+tag)
			sh.has(to, append(first, sh.affix("resolve", from+":v1"))...)
		}
	},
	"an update of an index drops a platform": func(sh *shell, from, to string) {
		platforms := sh.release(from, "v1")
		sh.affix("copy", from+":v1", to+":v1")
		sh.affix("manifest", "index", "update", to+":v1", "--remove", platforms[0])
		sh.has(to, platforms...)
	},
	"restore moves the tags of platforms": func(sh *shell, from, to string) {
		first := sh.release(from, "v1")
		sh.affix("backup", from, "-o", "first.tar")
		sh.release(from, "v2")
		sh.affix("backup", from, "-o", "second.tar")
		sh.affix("restore", to, "--input", "first.tar")
		sh.affix("restore", to, "--input", "second.tar")
		sh.has(to, first...)
	},
	"a copy of the index follows a copy of one platform": func(sh *shell, from, to string) {
		platforms := sh.release(from, "v1")
		sh.affix("copy", "--platform", "linux/amd64", from+":v1", to+":v1")
		sh.moveToIndex(to+":v1", "copy", from+":v1", to+":v1")
		sh.has(to, platforms...)
		equal(sh.t, "v1", sh.affix("resolve", to+":v1"), sh.affix("resolve", from+":v1"))
	},
	"an index takes the tag of its child": func(sh *shell, _, to string) {
		child := sh.digest("push", to+":v1")
		sh.moveToIndex(to+":v1", "manifest", "index", "create", to+":v1", child)
		sh.has(to, child)
		sameSet(sh.t, "children", sh.discover(to+":v1", "--children").digests(), child)
	},
	"push, tag and manifest push move the tag of a platform": func(sh *shell, _, to string) {
		first := sh.release(to, "v1")
		second := sh.release(to, "v2")
		sh.affix("tag", to+"@"+first[0], "amd64")
		sh.affix("manifest", "fetch", to+"@"+first[1], "-o", "manifest.json")
		sh.affix("manifest", "push", to+":arm64", "manifest.json")
		sh.has(to, append(first, second...)...)
	},
	"sync moves the tag of an image with an SBOM": func(sh *shell, from, to string) {
		image := sh.digest("push", from+":latest", "-a", "version=1")
		sbom := sh.digest("attach", from+":latest", "--artifact-type", rig.SBOM, "-a", "k=v")
		sh.affix("sync", from, to)
		sh.affix("push", from+":latest", "-a", "version=2")
		sh.affix("sync", from, to)
		sh.has(to, image)
		sameSet(sh.t, "attached", sh.discover(to+"@"+image).digests(), sbom)
	},
	"sync moves the tag of an SBOM": func(sh *shell, from, to string) {
		var sboms []string
		for _, version := range []string{"v1", "v2"} {
			sh.affix("push", from+":"+version, "-a", "version="+version)
			sbom := sh.digest("attach", from+":"+version, "--artifact-type", rig.SBOM, "-a", "k=v")
			sh.affix("tag", from+"@"+sbom, "sbom-latest")
			sh.affix("sync", from, to)
			sboms = append(sboms, sbom)
		}
		for _, repo := range []string{from, to} {
			sh.has(repo, sboms...)
			sameSet(sh.t, "attached", sh.discover(repo+":v1").digests(), sboms[0])
		}
	},
}

func TestATagMoveLosesNothing(t *testing.T) {
	t.Parallel()
	for kind, profile := range tagMovers {
		for name, move := range tagMoves {
			t.Run(kind+"/"+name, func(t *testing.T) {
				t.Parallel()
				sh, from, to := newShell(t), rig.Start(t, rig.Olareg()).Host+"/app", profile.Start(t).Host+"/app"
				move(sh, from, to)
				sh.affix("repo", "check", to)
			})
		}
	}
}

func TestATagMoveAsksEachQuestionOnce(t *testing.T) {
	t.Parallel()
	from, to, sh := rig.Start(t, rig.Olareg()), rig.Start(t, rig.Olareg()), newShell(t)
	costs := func(what string, heads, gets int, args ...string) {
		t.Helper()
		to.SetHabits()
		sh.affix(args...)
		equal(t, "HEADs of tags for "+what, to.Count("^HEAD .*/manifests/[abc]$"), heads)
		equal(t, "manifest GETs for "+what, to.Count(manifestGETs), gets)
	}
	costs("new tags", 2, 0, "push", to.Host+"/app:a,b", "-a", "version=1")
	costs("two tags of one manifest", 2, 1, "push", to.Host+"/app:a,b", "-a", "version=2")
	costs("a tag that is right", 1, 1, "tag", to.Host+"/app:a", "b")
	sh.affix("push", from.Host+"/app:a,c", "-a", "version=3")
	costs("a sync of a moved and a new tag", 1, 1, "sync", from.Host+"/app", to.Host+"/app")
	costs("a copy", 1, 1, "copy", from.Host+"/app:a", to.Host+"/app:b")
	costs("an index that takes the tag of its child", 0, 1, "manifest", "index", "create", to.Host+"/app:a", "a")
}

// The upload is held until the tag has been asked about, so a push that asked afterwards would fail.
func TestAPushAsksAboutItsTagDuringTheUpload(t *testing.T) {
	t.Parallel()
	asked := make(chan struct{})
	p := rig.Start(t, rig.Olareg(),
		rig.On("^HEAD .*/manifests/v1", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			close(asked)
			next.ServeHTTP(w, r)
		}),
		rig.On("^POST", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			select {
			case <-asked:
				next.ServeHTTP(w, r)
			case <-time.After(hangLimit):
			}
		}))
	newShell(t).affix("push", p.Host+"/app:v1")
}

func TestAManifestLostWithItsTagIsAnError(t *testing.T) {
	t.Parallel()
	profile := rig.DeleteProfiles["moved-tag-drops"]
	p, sh := profile.Start(t), newShell(t)
	first := sh.digest("push", p.Host+"/app:v1", "-a", "version=1")
	p.SetHabits(rig.On("^PUT .*/manifests/"+first, rig.Refusal(http.StatusForbidden, "DENIED", "not by digest")), profile.Habit())
	sh.try("push", p.Host+"/app:v1", "-a", "version=2").exits(1, first+" is gone, and it could not be put back.*Hint: ")
}

func TestATagMovesAlthoughItsManifestCannotBeRead(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	sh.affix("push", p.Host+"/app:v1", "-a", "version=1")
	for _, refused := range []string{"^GET .*/manifests/", "^(GET|HEAD) .*/manifests/"} {
		p.SetHabits(rig.On(refused, rig.Refusal(http.StatusForbidden, "DENIED", "push only")))
		pushed := sh.digest("push", p.Host+"/app:v1", "-a", "version="+refused)
		p.SetHabits()
		equal(t, "v1", sh.affix("resolve", p.Host+"/app:v1"), pushed)
	}
}
