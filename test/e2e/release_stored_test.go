//go:build interop && unix

package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

// released is what a release has stored: a file and a folder for each of two platforms, their index, and attachments.
type released struct {
	*shell
	index, amd64 string
	// below holds all that is below the index.
	below []string
	// oldSBOM is dated long ago, and signature is attached to it.
	oldSBOM, signature string
}

func storeWithRelease(t *testing.T, release string, at place, attachFlags ...string) released {
	r := released{shell: newShell(t)}
	r.files("amd64", "arm64", "site/page", "sbom", "signature")
	run := func(args ...string) string { return r.exec(release, at.args(args...)...).ok() }
	store := func(args ...string) string {
		r.below = append(r.below, run(append(args, printDigest)...))
		return r.below[len(r.below)-1]
	}
	attach := func(args ...string) string { return store(slices.Concat([]string{"attach"}, args, attachFlags)...) }
	r.amd64 = store("push", "@:amd64", "amd64", "site", "--artifact-platform=linux/amd64")
	arm64 := store("push", "@", "arm64", "site", "--artifact-platform=linux/arm64", "--image-spec=v1.0")
	run("manifest", "index", "create", "@:v1", r.amd64, arm64)
	r.index = run("resolve", "@:v1")
	r.oldSBOM = attach("@:v1", "--artifact-type", rig.SBOM, "sbom", "-a", created+"2020-01-01T00:00:00Z")
	r.signature = attach("@@"+r.oldSBOM, "--artifact-type", rig.Signature, "signature")
	attach("@:v1", "--artifact-type", rig.Signature, "signature")
	attach("@@"+arm64, "--artifact-type", rig.SBOM, "sbom", "--reproducible")
	store("push", "@:"+tagOf(r.amd64)+".sig", "signature")
	return r
}

// isWhole requires the release's content at a place, with these attachments besides.
func (r released) isWhole(at place, added ...string) {
	r.t.Helper()
	equal(r.t, "the index", r.affix(at.args("resolve", "@:v1")...), r.index)
	sameSet(r.t, "the tree", r.discover(at.args("@:v1", "--children")...).digests(), append(added, r.below...)...)
	r.affix(at.args("repo", "check", "@")...)
	rig.Must(r.t, os.RemoveAll(r.path("out")))
	for _, architecture := range []string{"amd64", "arm64"} {
		r.affix(at.args("pull", "@:v1", "--platform=linux/"+architecture, "-o", "out")...)
		r.holds("out/"+architecture, []byte(architecture))
	}
	r.holds("out/site/page", []byte("site/page"))
	equal(r.t, "an attachment", r.affix(at.args("pull", "@:v1", "--artifact-type", rig.Signature, "-o", "-")...), "signature")
}

func TestReleasedStoresStayUsable(t *testing.T) {
	type kind struct {
		backend rig.Backend
		flag    string
	}
	kinds := map[string]kind{
		"entries": {nil, "--layout-referrers=entry"}, "tags": {nil, "--layout-referrers=tag"}, "annotations": {nil, "--layout-referrers=annotation"},
		"api": {rig.Olareg(), "--no-tty"}, "referrers tags": {rig.Distribution2, "--no-tty"},
	}
	eachRelease(t, func(t *testing.T, release string) {
		for name, kind := range kinds {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				at := newPlace(t, kind.backend)
				r := storeWithRelease(t, release, at, kind.flag)
				r.affix(at.args("repo", "prune", "@", "-f")...)
				r.isWhole(at)

				newSBOM := r.digest(at.args("attach", "@:v1", "--artifact-type", rig.SBOM, "sbom")...)
				r.isWhole(at, newSBOM)
				seen := decode[tree](t, r.exec(release, at.args("discover", "@:v1", "--children", "--format=json")...).ok())
				sameSet(t, "what the release sees", seen.digests(), append([]string{newSBOM}, r.below...)...)

				r.affix(at.args("repo", "prune", "@", "--keep=1", "-f")...)
				r.below = slices.DeleteFunc(r.below, func(d string) bool { return d == r.oldSBOM || d == r.signature })
				r.isWhole(at, newSBOM)

				for _, d := range []string{r.index, r.amd64, seen.Children[1].Digest} {
					r.affix(at.args("manifest", "delete", "-rf", "@@"+d)...)
				}
				equal(t, "the tags that are left", r.affix(at.args("repo", "tags", "@")...), "")
				for _, d := range append(r.below, newSBOM, r.oldSBOM, r.signature) {
					r.try(at.args("resolve", "@@"+d)...).exits(3, "")
				}
				if at.isLayout {
					equal(t, "the blobs that are left", r.exec("ls", filepath.Join(at.name, "blobs", "sha256")).ok(), "")
				}
			})
		}
	})
}

func TestReleasedBackupsRestore(t *testing.T) {
	eachRelease(t, func(t *testing.T, release string) {
		from := newPlace(t, rig.Olareg(rig.NoAPI))
		r := storeWithRelease(t, release, from)
		for _, backup := range []string{"backup.tar", "backup"} {
			r.exec(release, "backup", from.name, "--include-referrers", "-o", backup).ok()
			r.isWhole(place{backup, true})
			to := newPlace(t, rig.Olareg())
			r.affix("restore", to.name, "--input", backup)
			r.isWhole(to)
		}
		added := r.digest("attach", from.name+":v1", "--artifact-type", rig.SBOM, "sbom")
		for _, backup := range []string{"backup.tar", "backup"} {
			r.affix("backup", from.name, "--include-referrers", "-o", backup)
			r.isWhole(place{backup, true}, added)
		}
	})
}

// needsFlag passes over a release that is older than a flag.
func needsFlag(t *testing.T, release, flag string, command ...string) {
	if _, has := flagsIn(newShell(t).exec(release, append(command, "--help")...).stdout)[flag]; !has {
		t.Skipf("it has no %s %s", strings.Join(command, " "), flag)
	}
}

func TestReleasedBundlesAndDeltasRestore(t *testing.T) {
	eachRelease(t, func(t *testing.T, release string) {
		needsFlag(t, release, "--base", "backup")
		host, inside := rig.Start(t, rig.Olareg(rig.NoAPI)).Host, rig.Start(t, rig.Olareg()).Host
		r := storeWithRelease(t, release, place{name: host + "/app"})
		r.files("db", "later")
		then := func(args ...string) string { return r.exec(release, args...).ok() }
		save := []string{"backup", host + "/app", host + "/team/db", "--include-referrers", "-o"}
		then("push", host+"/team/db:v1", "db")
		then(append(save, "site.tar.zst")...)
		added := then("attach", host+"/app:v1", "--artifact-type", rig.SBOM, "later", printDigest)
		then("push", host+"/team/db:v2", "db", "later")
		then(append(save, "delta.tar", "--base", "site.tar.zst")...)
		r.affix(append(save, "today.tar", "--base", "delta.tar")...)

		for _, delta := range []string{"delta.tar", "today.tar"} {
			r.affix("repo", "check", "--oci-layout", delta)
			r.try("restore", "--input", delta, inside).exits(3, `restore \S+ first`)
		}
		r.affix("repo", "check", "--oci-layout", "site.tar.zst")
		r.affix("restore", "--input", "site.tar.zst", inside)
		r.isWhole(place{name: inside + "/app"})
		equal(t, "the second repository", r.affix("pull", inside+"/team/db:v1", "-o", "-"), "db")

		for _, delta := range []string{"delta.tar", "today.tar"} {
			r.affix("restore", "--input", delta, inside)
			r.isWhole(place{name: inside + "/app"}, added)
			r.affix("pull", inside+"/team/db:v2", "-o", delta+".out")
			r.holds(delta+".out/db", []byte("db"))
			r.holds(delta+".out/later", []byte("later"))
		}

		// The far side of an air gap is often the last to upgrade.
		r.affix(append(save, "new.tar.zst")...)
		then("restore", "--input", "new.tar.zst", inside+"/new/*")
		r.isWhole(place{name: inside + "/new/app"}, added)
	})
}

// TestReleasedExpiryIsFinished kills a release once it has deleted an index, so that only its journal leads to the platforms.
func TestReleasedExpiryIsFinished(t *testing.T) {
	eachRelease(t, func(t *testing.T, release string) {
		needsFlag(t, release, "--keep", "repo", "expire")
		p := rig.Start(t, rig.Olareg(rig.NoAPI))
		at := place{name: p.Host + "/app"}
		r := storeWithRelease(t, release, at)
		r.files("old")
		var expired []string
		for _, architecture := range []string{"amd64", "arm64"} {
			expired = append(expired, r.exec(release, "push", at.name, "old", "--artifact-platform=linux/"+architecture, printDigest).ok())
		}
		r.exec(release, "manifest", "index", "create", at.name+":old", expired[0], expired[1], r.amd64, "-a", created+"2020-01-01T00:00:00Z").ok()
		index, tags := r.affix("resolve", at.name+":old"), strings.Fields(r.affix("repo", "tags", at.name))

		expire := []string{"repo", "expire", at.name, "--include=old", "--keep=0", "-f"}
		cmd, started := r.command(release, expire...), make(chan struct{})
		p.SetHabits(rig.On("^DELETE .*/manifests/("+strings.Join(expired, "|")+")", func(http.ResponseWriter, *http.Request, http.Handler) {
			<-started
			_ = cmd.Process.Kill()
			panic(http.ErrAbortHandler)
		}))
		wait := r.start(cmd)
		close(started)
		wait().exits(-1, "")
		// The habit stays on that front, for requests that have outlived their process.
		at.name = rig.Start(t, p.Behind).Host + "/app"
		expire[2] = at.name
		r.try("resolve", at.name+"@"+index).exits(3, "")
		r.affix("resolve", at.name+"@"+expired[0])
		equal(t, "a journal is left", strings.Contains(r.affix("repo", "tags", at.name), "affix-deleting-"), true)

		r.affix(expire...)
		for _, d := range expired {
			r.try("resolve", at.name+"@"+d).exits(3, "")
		}
		sameSet(t, "the tags that are left", append(strings.Fields(r.affix("repo", "tags", at.name)), "old"), tags...)
		r.isWhole(at)
	})
}

func TestReleasedCacheIsUsed(t *testing.T) {
	eachRelease(t, func(t *testing.T, release string) {
		p, sh := rig.Start(t, rig.Olareg()), newShell(t)
		sh.env = append(sh.env, "ORAS_CACHE="+sh.path("cache"))
		sh.files("old", "new")
		sh.exec(release, "push", p.Host+"/app:old", "old").ok()
		sh.exec(release, "pull", p.Host+"/app:old", "-o", "first").ok()
		sh.affix("push", p.Host+"/app:new", "new")
		sh.affix("pull", p.Host+"/app:new", "-o", "first")
		p.SetHabits(rig.On("^GET .*/blobs/", rig.Refusal(http.StatusNotFound, "BLOB_UNKNOWN", "only the cache has it")))
		for _, name := range []string{"old", "new"} {
			sh.affix("pull", p.Host+"/app:"+name, "-o", "second")
			sh.holds("second/"+name, []byte(name))
		}
	})
}
