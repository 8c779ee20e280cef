//go:build unix

package e2e

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

// These tests are about what must not be deleted, or left half done.

func eachStore(t *testing.T, check func(*testing.T, *shell, place)) {
	t.Parallel()
	for name, backend := range map[string]rig.Backend{"registry": rig.Olareg(rig.NoAPI), "layout": nil} {
		t.Run(name, func(t *testing.T) { check(t, newShell(t), newPlace(t, backend)) })
	}
}

func tagOf(digest string) string { return strings.Replace(digest, ":", "-", 1) }

func TestAnImageUnderAHashTagIsNoListing(t *testing.T) {
	eachStore(t, func(t *testing.T, sh *shell, at place) {
		hashTag := "sha256-" + strings.Repeat("c", 64)
		child := sh.digest(at.args("push", "@:child")...)
		sh.affix(at.args("manifest", "index", "create", "@:"+hashTag, "child")...)
		index := sh.affix(at.args("resolve", "@:"+hashTag)...)
		sh.affix(at.args("repo", "check", "--fix", "@")...)
		sh.affix(at.args("repo", "prune", "-f", "@")...)
		sh.affix(at.args("backup", "@", "-o", "backup")...)
		equal(t, "in the backup", sh.affix("resolve", "--oci-layout", "backup:"+hashTag), index)

		// Nor is it one under the referrers tag of a subject that exists.
		sh.affix(at.args("tag", "@@"+index, tagOf(child))...)
		sh.try(at.args("attach", "@:child", "--artifact-type", "a/b", "-a", "k=v", "--layout-referrers=tag")...).exits(5, "other than an index of referrers")
		for _, args := range [][]string{{"repo", "check", "--fix", "@"}, {"repo", "prune", "-f", "@"}, {"manifest", "delete", "-rf", "@:child"}} {
			sh.affix(at.args(args...)...)
			equal(t, "the tag after "+args[1], sh.affix(at.args("resolve", "@:"+tagOf(child))...), index)
		}
	})
}

func TestAMirrorsTagIsNeverMoved(t *testing.T) {
	eachStore(t, func(t *testing.T, sh *shell, at place) {
		image := sh.digest(at.args("push", "@")...)
		sh.affix(at.args("manifest", "index", "create", "@:index", image)...)
		index := sh.affix(at.args("resolve", "@:index")...)
		for _, d := range []string{image, index} {
			sh.affix(at.args("tag", "@@"+d, tagOf(d))...)
		}
		sh.affix(at.args("tag", "--delete", "@:index")...)
		for _, d := range []string{image, index} {
			sh.try(at.args("attach", "@@"+d, "--artifact-type", "a/b", "-a", "k=v", "--layout-referrers=tag")...).exits(5, tagOf(d)+".*other than an index")
			if at.isLayout {
				sh.affix(at.args("attach", "@@"+d, "--artifact-type", "a/b", "-a", "k=v")...)
			}
		}
		sh.affix(at.args("repo", "check", "--fix", "@")...)
		sh.affix(at.args("repo", "prune", "-f", "@")...)
		for _, d := range []string{image, index} {
			equal(t, "the tag", sh.affix(at.args("resolve", "@:"+tagOf(d))...), d)
		}
	})
}

func TestASupersededListingStaysWhileItIsHeld(t *testing.T) {
	t.Parallel()
	app, sh := rig.Start(t, rig.Olareg(rig.NoAPI)).Host+"/app", newShell(t)
	listing := app + ":" + tagOf(sh.digest("push", app+":v1"))
	attach := func() (listed string) {
		sh.affix("attach", app+":v1", "--artifact-type", "a/b", "-a", "k="+time.Now().String())
		return sh.affix("resolve", listing)
	}
	free, tagged := attach(), attach()
	sh.affix("tag", listing, "snapshot")
	mirrored := attach()
	sh.affix("tag", listing, tagOf(mirrored))
	bundled := attach()
	sh.affix("manifest", "index", "create", app+":bundle", bundled)
	last := attach()
	sh.affix("tag", listing, "last")
	sh.affix("manifest", "delete", "-rf", app+":v1")
	for _, d := range []string{tagged, mirrored, bundled, last} {
		sh.affix("resolve", app+"@"+d)
	}
	sh.try("resolve", app+"@"+free).exits(3, "")
	sameSet(t, "tags", strings.Fields(sh.affix("repo", "tags", app, "--exclude-digest-tags")), "snapshot", "bundle", "last")
}

// With many tags, an attach cannot afford to find out whether the old listing is held.
func TestListingsThatWereLeftBehindDoNotBlockADelete(t *testing.T) {
	t.Parallel()
	p, sh := rig.DeleteProfiles["listed-409"].Start(t), newShell(t)
	app, tags := p.Host+"/app", []string{"v1"}
	for i := range 130 {
		tags = append(tags, fmt.Sprint("t", i))
	}
	sh.affix("push", app+":"+strings.Join(tags, ","))
	var attached []string
	for i := range 3 {
		attached = append(attached, sh.digest("attach", app+":v1", "--artifact-type", "a/b", "-a", fmt.Sprint("n=", i)))
	}
	equal(t, "deletes", p.Count("^DELETE"), 0)
	sh.affix("manifest", "delete", "-f", app+"@"+attached[0])
	sameSet(t, "referrers", sh.discover(app+":v1").digests(), attached[1:]...)
}

func TestReplaceSparesWhatIsTagged(t *testing.T) {
	eachStore(t, func(t *testing.T, sh *shell, at place) {
		sh.affix(at.args("push", "@:v1")...)
		attach := func(n string, flags ...string) []string {
			return at.args(append([]string{"attach", "@:v1", "--artifact-type", "a/b", "-a", "n=" + n}, flags...)...)
		}
		tagged, bundled := sh.digest(attach("tagged")...), sh.digest(attach("bundled")...)
		sh.affix(attach("plain")...)
		sh.affix(at.args("tag", "@@"+tagged, "audited")...)
		sh.affix(at.args("manifest", "index", "create", "@:bundle", bundled)...)
		got := sh.try(attach("new", "--replace", printDigest)...)
		got.exits(0, tagged+" stays")
		sameSet(t, "referrers", sh.discover(at.args("@:v1")...).digests(), tagged, bundled, got.ok())
	})
}

func TestACosignTagTakesNoChildOfAnotherIndex(t *testing.T) {
	eachStore(t, func(t *testing.T, sh *shell, at place) {
		doomed := sh.digest(at.args("push", "@:doomed", "-a", "k=v")...)
		child := sh.digest(at.args("push", "@:"+tagOf(doomed)+".sbom")...)
		sh.affix(at.args("manifest", "index", "create", "@:v1", child)...)
		sh.affix(at.args("manifest", "index", "create", "@:"+tagOf(doomed))...) // an empty listing
		sh.affix(at.args("manifest", "delete", "-rf", "@:doomed")...)
		equal(t, "tags", sh.affix(at.args("repo", "tags", "@")...), "v1")
		sh.affix(at.args("repo", "check", "@")...)
	})
}

func TestPruneLooksAgainAfterItsPrompt(t *testing.T) {
	eachStore(t, func(t *testing.T, sh *shell, at place) {
		sh.affix(at.args("push", "@:v1", "--reproducible")...)
		referrer := sh.digest(at.args("attach", "@:v1", "--artifact-type", "a/b", "-a", "k=v", "--reproducible")...)
		sh.affix(at.args("manifest", "delete", "-f", "@:v1")...)
		term := sh.inTerminal(200, at.args("repo", "prune", "@")...)
		term.await(0, referrer+`(?s:.*)\[y/N\]`)
		sh.affix(at.args("push", "@:v1", "--reproducible")...)
		term.keys("y\n")
		term.finish(0)
		sameSet(t, "referrers", sh.discover(at.args("@:v1")...).digests(), referrer)
	})
}

func TestDeletesThatGoWrong(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg(rig.NoAPI)), newShell(t)
	seeder := &rig.Seeder{T: t, Store: p.Repository("app")}
	subject := seeder.Put(rig.Artifact{Name: "app", Tag: "v1"})
	first, second := seeder.Put(rig.Artifact{Name: "1", Subject: subject}), seeder.Put(rig.Artifact{Name: "2", Subject: subject})
	seeder.Commit()
	app := p.Host + "/app"
	remove := []string{"manifest", "delete", "-rf", app + "@" + string(first.Digest)}

	p.SetHabits(rig.On("^DELETE", rig.Answer(http.StatusNotFound, "text/plain", "404 page not found")))
	sh.try(remove...).exits(5, "does not allow deletes")
	sh.try("tag", "--delete", app+":v1").exits(5, "cannot remove a tag")
	sameSet(t, "referrers", sh.discover(app+":v1").digests(), string(first.Digest), string(second.Digest))

	p.SetHabits(rig.On("^PUT", rig.Refusal(http.StatusForbidden, "DENIED", "no")))
	sh.try(remove...).exits(4, "still listed.*repo check --fix")
	p.SetHabits()
	sh.affix(remove...)
	if entries, err := seeder.Store.Referrers(t.Context(), subject.Digest, ""); err != nil || oci.Lists(entries, first.Digest) {
		t.Fatal(entries, err)
	}

	// By digest, -r also takes what a manifest that is gone has left.
	sh.affix("manifest", "delete", "-f", app+":v1")
	sh.affix("manifest", "delete", "-rf", app+"@"+string(subject.Digest))
	equal(t, "tags", sh.affix("repo", "tags", app), "")
	sh.try("resolve", app+"@"+string(second.Digest)).exits(3, "")
}

func TestAnInterruptedUntagIsFinished(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	pushed := sh.digest("push", p.Host+"/app:v1")
	landed := make(chan struct{})
	signal := sync.OnceFunc(func() { close(landed) })
	p.SetHabits(rig.NoTagDeletes, rig.On("^PUT .*/manifests/v1", rig.EditHeader(func(status int, _ http.Header) int {
		signal()
		time.Sleep(500 * time.Millisecond)
		return status
	})))
	cmd := sh.command("affix", "tag", "--delete", p.Host+"/app:v1")
	wait := sh.start(cmd)
	<-landed
	rig.Must(t, cmd.Process.Signal(os.Interrupt))
	wait()
	sh.try("resolve", p.Host+"/app:v1").exits(3, "")
	sh.affix("resolve", p.Host+"/app@"+pushed)
}

func TestAnUploadThatNeverGetsFurtherEnds(t *testing.T) {
	t.Parallel()
	fail := rig.Answer(http.StatusInternalServerError, "text/plain", "broken")
	// Each session claims half of the blob, and is lost when asked a second time.
	var asked sync.Map
	p := rig.Start(t, rig.Olareg(), rig.On("^PATCH", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		_, _ = io.Copy(io.Discard, r.Body)
		fail(w, r, next)
	}), rig.On("^GET .*/uploads/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if _, again := asked.LoadOrStore(r.URL.Path, true); again {
			fail(w, r, next)
			return
		}
		w.Header().Set("Range", "0-499999")
		w.WriteHeader(http.StatusNoContent)
	}))
	sh := newShell(t)
	sh.write("large", rig.Noise(1, mib))
	sh.try("push", p.Host+"/app:v1", "large").exits(1, "broken")
}

func TestARecursiveDeleteWritesEachTagOnce(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg(rig.NoAPI)), newShell(t)
	seeder := &rig.Seeder{T: t, Store: p.Repository("app")}
	seeder.Put(rig.Artifact{Name: "unsigned", Subject: seeder.Release("v1", 0, 3)})
	seeder.Commit()
	p.SetHabits()
	sh.affix("manifest", "delete", "-rf", p.Host+"/app:v1")
	equal(t, "writes: 8 manifests and 4 referrers tags", p.Count("^(PUT|DELETE)"), 12)
}
