//go:build unix

package e2e

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/affix-oci/affix/internal/oci"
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

func TestAPromotionSurvivesALongRunOfDeletes(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.InTurn(rig.Olareg())), newShell(t)
	seeder, direct := &rig.Seeder{T: t, Store: p.Repository("app")}, rig.Start(t, p.Behind).Host+"/app"
	seedBuilds(seeder, 80)
	stable := seeder.Put(rig.Artifact{Name: "stable", Tag: "stable"})
	for minor := range 40 {
		seeder.Manifest(stable, fmt.Sprint("1.", minor))
	}
	p.SetHabits(before("^DELETE .*/manifests/sha256:0*[1-9a-f]", func() {
		sh.affix("tag", direct+":pr-8", "v1")
		sh.affix("tag", direct+":pr-9", "stable")
	}))
	sh.affix(append(expireBuilds, p.Host+"/app")...)
	equal(t, "the tags beside the versions", strings.Join(strings.Fields(sh.userTags(direct))[40:], " "), "stable v1")
	for _, tag := range []string{"stable", "v1"} {
		sh.affix("discover", direct+":"+tag, "--platform=linux/amd64", "--require", rig.Signature)
	}
}

func TestOneRefusalStopsNoOtherDelete(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"text", "json"} {
		p, sh := rig.Start(t, rig.Permissive(true)), newShell(t)
		for _, name := range []string{"archive", "shop"} {
			seedBuilds(&rig.Seeder{T: t, Store: p.Repository("team/" + name)}, 3)
		}
		shop := p.Host + "/team/shop"
		p.SetHabits(rig.On("^DELETE .*/archive/", rig.Refusal(http.StatusMethodNotAllowed, "UNSUPPORTED", "read only")),
			rig.On("^DELETE .*/(pr-0|"+sh.affix("resolve", shop+":pr-0")+")", refuseIt))
		got := sh.try(append(expireBuilds, p.Host+"/team/*", "--format="+format)...)
		got.exits(5, "team/shop: .*pr-0.*team/archive: .*does not allow deletes")
		equal(t, "tags", sh.userTags(shop), "pr-0")
		sameSet(t, "reported in "+format, aftermath{got: got}.reportedAsDeleted(), "pr-1", "pr-2")
		sh.affix("discover", shop+":pr-0", "--platform=linux/amd64", "--require", rig.Signature)
	}
}

func TestAFailedPruneTellsWhatWent(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.InTurn(rig.Olareg())), newShell(t)
	scans := seedBuildsAndReleases(&rig.Seeder{T: t, Store: p.Repository("app")}).stable.attached[2:]
	p.SetHabits(rig.On("^DELETE .*"+string(scans[0].Digest), refuseIt))
	got := sh.try("repo", "prune", p.Host+"/app", "--keep=1", "-f")
	got.exits(4, string(scans[0].Digest))
	equal(t, "the scan that stays is listed", strings.Contains(got.stdout, "manifest "+string(scans[0].Digest)), false)
	equal(t, "the scan that went is listed", strings.Contains(got.stdout, "manifest "+string(scans[1].Digest)), true)
}

func TestARegistryThatCollectsUntaggedManifests(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	platform := string(seedBuilds(&rig.Seeder{T: t, Store: p.Repository("app")}, 2)[0].Digest)
	p.SetHabits(rig.On("^DELETE .*"+platform, rig.Refusal(http.StatusNotFound, "MANIFEST_UNKNOWN", "manifest unknown")))
	sh.try(append(expireBuilds, p.Host+"/app")...).exits(0, "collect them by itself")
	equal(t, "tags", sh.affix("repo", "tags", p.Host+"/app"), "")
	sh.try("manifest", "delete", "-f", p.Host+"/app@"+platform).exits(5, "has no tag")
}

func TestKilledRunsLeaveOneJournalWhichNoMirrorGets(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.InTurn(rig.Olareg())), newShell(t)
	app, seeder := p.Host+"/app", &rig.Seeder{T: t, Store: p.Repository("app")}
	seeder.Put(rig.Artifact{Name: "release", Tag: "v1"})
	var platforms []*oci.Manifest
	for i := range 3 {
		platforms = append(platforms, seeder.Put(rig.Artifact{Name: fmt.Sprint(i), Created: firstBuild}))
		cmd, started := sh.command("affix", append(expireBuilds, app)...), make(chan struct{})
		p.SetHabits(rig.On("^DELETE .*"+string(seeder.Index("pr-1", platforms[i]).Digest), func(_ http.ResponseWriter, r *http.Request, next http.Handler) {
			next.ServeHTTP(httptest.NewRecorder(), r)
			<-started
			_ = cmd.Process.Kill()
		}))
		wait := sh.start(cmd)
		close(started)
		wait()
	}
	equal(t, "journals", strings.Count(sh.userTags(app), "affix-deleting-"), 1)
	sh.try("sync", app, p.Host+"/mirror", "--delete").exits(0, "leaving out .*affix-deleting-")
	equal(t, "mirrored", sh.userTags(p.Host+"/mirror"), "v1")
	sh.affix(append(expireBuilds, app)...)
	equal(t, "tags", sh.userTags(app), "v1")
	for _, platform := range platforms {
		sh.try("resolve", app+"@"+string(platform.Digest)).exits(3, "not found")
	}
}

func TestASignatureThatIsPushedAgainKeepsItsEntry(t *testing.T) {
	t.Parallel()
	for name, line := range map[string][]string{"expire": expireBuilds, "prune": {"repo", "prune", "-f"}} {
		p, sh := rig.Start(t, rig.Olareg(rig.NoAPI)), newShell(t)
		direct := rig.Start(t, p.Behind).Host
		platform := seedBuilds(&rig.Seeder{T: t, Store: p.Repository("source")}, 1)[0]
		sh.affix("sync", direct+"/source", direct+"/app")
		signature := sh.discover(direct + "/app@" + string(platform.Digest)).digests()[0]
		if name == "prune" {
			sh.affix("manifest", "delete", "-f", "--children", direct+"/app:pr-0")
		}
		p.SetHabits(rig.On("^DELETE .*"+signature, rig.Rewrite(func(*http.Request, *httptest.ResponseRecorder) {
			sh.affix("copy", "-r", direct+"/source:pr-0", direct+"/app:v1")
		})))
		sh.affix(append(line, p.Host+"/app")...)
		sh.affix("discover", direct+"/app@"+string(platform.Digest), "--require", rig.Signature)
	}
}

func TestUntagLeavesATagThatHasMoved(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	direct := rig.Start(t, p.Behind).Host + "/app"
	sh.pushTags(direct, "staging", "new")
	p.SetHabits(before("/tags/list", func() { sh.affix("tag", direct+":new", "staging") }))
	sh.try("tag", "--delete", p.Host+"/app:staging").exits(1, "has just moved the tag")
	equal(t, "tags", sh.userTags(direct), "new staging")
}

func TestAnImageThatAPolicyProtectsKeepsItsTag(t *testing.T) {
	t.Parallel()
	for status, code := range map[int]int{http.StatusForbidden: 4, http.StatusPreconditionFailed: 1, http.StatusBadRequest: 1} {
		p, sh := rig.Start(t, rig.Olareg()), newShell(t)
		seedBuilds(&rig.Seeder{T: t, Store: p.Repository("app")}, 2)
		p.SetHabits(rig.On("^DELETE .*"+sh.affix("resolve", p.Host+"/app:pr-0"), rig.Refusal(status, "DENIED", "under a retention lock")))
		sh.try(append(expireBuilds, p.Host+"/app")...).exits(code, "pr-0.*retention lock")
		equal(t, "tags", sh.userTags(p.Host+"/app"), "pr-0")
	}
}

func TestAnInterruptedExpiryLeavesNoImageUnsigned(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.InTurn(rig.Olareg())), newShell(t)
	b := seedBuildsAndReleases(&rig.Seeder{T: t, Store: p.Repository("app")})
	cmd, started := sh.command("affix", append(expireBuilds, p.Host+"/app")...), make(chan struct{})
	p.SetHabits(before("^DELETE .*"+string(b.pr2.attached[0].Digest), func() {
		<-started
		_ = cmd.Process.Signal(syscall.SIGTERM)
		time.Sleep(500 * time.Millisecond)
	}))
	wait := sh.start(cmd)
	close(started)
	wait().exits(130, "has been put back")
	sh.affix("discover", p.Host+"/app:pr-2", "--require=a/signature")
}

func TestARefusalForANewTagDoesNotCostThatTag(t *testing.T) {
	t.Parallel()
	for _, line := range []string{"repo expire @ --include=pr-.* --keep=0 -f", "manifest delete @:pr-0 -rf --children"} {
		p, sh := rig.DeleteProfiles["tagged-400"].Start(t), newShell(t)
		front := rig.Start(t, p.Behind)
		seeder, direct := &rig.Seeder{T: t, Store: front.Repository("app")}, front.Host+"/app"
		platform := seedBuilds(seeder, 1)[0]
		p.SetHabits(before("^DELETE .*"+string(platform.Digest), func() { seeder.Manifest(platform, "v2") }), rig.DeleteProfiles["tagged-400"].Habit())
		sh.affix(place{name: p.Host + "/app"}.args(strings.Fields(line)...)...)
		equal(t, "tags", sh.userTags(direct), "v2")
		sh.affix("discover", direct+":v2", "--require", rig.Signature)
	}
}

func TestNoMoreGoesThanThePromptHasShown(t *testing.T) {
	eachStore(t, func(t *testing.T, sh *shell, at place) {
		answer := func(code int, line string, meanwhile ...string) {
			term := sh.inTerminal(200, at.args(strings.Fields(line)...)...)
			term.await(0, `\[y/N\]`)
			sh.affix(at.args(meanwhile...)...)
			term.keys("y\n")
			term.finish(code)
		}
		image := sh.digest(at.args("push", "@:pr-1", "-a", created+"2020-01-01T00:00:00Z")...)
		answer(1, "manifest delete @:pr-1", "tag", "@:pr-1", "v1")
		answer(0, "repo expire @ --include=pr-.* --keep=0", "tag", "--delete", "@:v1")
		answer(1, "manifest delete @@"+image, "manifest", "index", "create", "@:v2", image)
		equal(t, "tags", sh.userTags(at.args("@")...), "v2")
		sh.affix(at.args("repo", "check", "@")...)
	})
}

func TestASubjectThatComesBackElsewhereKeepsItsAttachmentsAndItsMark(t *testing.T) {
	t.Parallel()
	for name, backend := range racingBackends() {
		for nth := range int64(2) {
			t.Run(fmt.Sprint(name, nth), func(t *testing.T) {
				p, sh := rig.Start(t, backend), newShell(t)
				direct := rig.Start(t, p.Behind).Host
				app, attached := p.Host+"/app", p.Host+"/attached"
				image := sh.digest("push", app+":v1", "--reproducible")
				signature := sh.digest("attach", app+":v1", "--referrers-repo", attached, "--artifact-type=a/b", "-a", created+"2020-01-01T00:00:00Z")
				marks := sh.affix("repo", "tags", attached)
				mark := sh.affix("resolve", attached+":"+regexp.MustCompile(`\S+apart`).FindString(marks))
				sh.affix("manifest", "delete", "-f", app+":v1")
				p.SetHabits(before("^DELETE .*"+[]string{signature, mark}[nth], func() { sh.affix("push", direct+"/app:v2", "--reproducible") }))
				sh.affix("repo", "prune", attached, "--subjects-repo", app, "-f")
				sameSet(t, "attached", sh.discover(app+"@"+image, "--referrers-repo", attached).digests(), signature)
				equal(t, "tags", sh.affix("repo", "tags", attached), marks)
			})
		}
	}
}

// lastingFailure outlasts the retries, without the wait for them.
func lastingFailure(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
	w.Header().Set("Retry-After", "3600")
	w.WriteHeader(http.StatusInternalServerError)
}

func TestScatteredFailuresDoNotStopAPrune(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.InTurn(rig.Olareg())), newShell(t)
	seeder := &rig.Seeder{T: t, Store: p.Repository("app")}
	image := seeder.Put(rig.Artifact{Name: "image", Tag: "v1"})
	var failing []string
	for i := range 100 {
		if scan := seeder.Put(rig.Artifact{Name: fmt.Sprint(i), Subject: image, Created: firstBuild.AddDate(0, 0, i)}); i%5 == 0 {
			failing = append(failing, string(scan.Digest))
		}
	}
	seeder.Commit()
	p.SetHabits(rig.On("^DELETE .*("+strings.Join(failing, "|")+")", lastingFailure))
	got := sh.try("repo", "prune", p.Host+"/app", "--keep=0", "-f")
	got.exits(1, "19 more could not be deleted")
	equal(t, "it gave up", strings.Contains(got.stderr, "gave up"), false)
	sameSet(t, "what is left", sh.discover(p.Host+"/app:v1").digests(), failing...)
}

func TestAnEntryStaysIfItsReferrerMayBeBack(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg(rig.NoAPI)), newShell(t)
	other := &rig.Seeder{T: t, Store: rig.Start(t, p.Behind).Repository("app")}
	scan := other.Put(rig.Artifact{Name: "scan", Subject: other.Put(rig.Artifact{Name: "image", Tag: "v1"}), Created: firstBuild})
	other.Commit()
	p.SetHabits(rig.On("^DELETE .*"+string(scan.Digest), rig.Rewrite(func(*http.Request, *httptest.ResponseRecorder) {
		other.Manifest(scan, "")
		p.SetHabits(rig.On("^HEAD .*"+string(scan.Digest), lastingFailure))
	})))
	sh.try("repo", "prune", p.Host+"/app", "--keep=0", "-f").exits(1, "may have pushed it again")
	p.SetHabits()
	sameSet(t, "listed", sh.discover(p.Host+"/app:v1").digests(), string(scan.Digest))
}

func TestASignatureThatMayBeDeletedComesBackIfItsImageStays(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	platform := seedBuilds(&rig.Seeder{T: t, Store: p.Repository("app")}, 1)[0]
	signature := sh.discover(p.Host + "/app@" + string(platform.Digest)).digests()[0]
	p.SetHabits(rig.On("^DELETE .*"+signature, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		next.ServeHTTP(httptest.NewRecorder(), r)
		p.SetHabits(rig.On("^HEAD .*"+signature, rig.First(1, lastingFailure)))
		lastingFailure(w, r, next)
	}))
	sh.try(append(expireBuilds, p.Host+"/app")...).exits(1, signature)
	sh.affix("discover", p.Host+"/app@"+string(platform.Digest), "--require", rig.Signature)
}

func TestAListThatMayBeCutLetsNothingBeDeleted(t *testing.T) {
	t.Parallel()
	const firstPage = `{"tags":["pr-0","pr-1","pr-2","pr-3","pr-4","pr-5","pr-6","pr-7","pr-8","pr-9"]}`
	unlinked, empty := rig.Answer(http.StatusOK, "application/json", firstPage), rig.Answer(http.StatusOK, "application/json", "{}")
	linked := linkTo(func(r *http.Request) string { return r.URL.Path + "?last=pr-9" }, firstPage)
	origin := rig.Start(t, rig.Olareg())
	seeder := &rig.Seeder{T: t, Store: origin.Repository("app")}
	seeder.Index("release", seedBuilds(seeder, 10)[0], seeder.Put(rig.Artifact{Name: "other"}))
	for name, c := range map[string]struct {
		first, later rig.Handler
		code         int
		stderr       string
	}{
		"400":             {unlinked, rig.Refusal(http.StatusBadRequest, "UNSUPPORTED", ""), 5, "Error: .*may be cut"},
		"403":             {unlinked, refuseIt, 5, "Error: .*may be cut"},
		"501":             {unlinked, rig.Answer(http.StatusNotImplemented, "", ""), 5, "Error: .*may be cut"},
		"404":             {unlinked, rig.Answer(http.StatusNotFound, "", ""), 5, "Error: .*may be cut"},
		"{}":              {unlinked, empty, 5, "Error: .*may be cut"},
		"{} after a link": {linked, empty, 6, "not a valid list"},
		"{} at once":      {empty, empty, 6, "not a valid list"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, sh := rig.Start(t, origin.Behind, rig.On("/tags/list.*last=", c.later), rig.On("/tags/list", c.first)), newShell(t)
			app := p.Host + "/app"
			sh.try(append(expireBuilds, app)...).exits(c.code, c.stderr)
			sh.try("repo", "expire", app, "--include=.*", "--keep=0", "--dry-run").exits(c.code, c.stderr)
			sh.try("manifest", "delete", "-rf", "--children", app+":pr-0").exits(c.code, c.stderr)
			sh.try("repo", "prune", "--keep=0", "-f", app).exits(c.code, c.stderr)
			equal(t, "deletes", p.Count("^DELETE"), 0)
			if c.code == 5 {
				sh.try("repo", "tags", app).exits(0, "Warning: .*may be cut")
			}
		})
	}
}

func TestWithoutTheRightToPushNothingIsRisked(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		habit        rig.Habit
		include      string
		tags, stderr string
	}{
		"a safe registry":          {rig.All(), "pr-.*", "release", ""},
		"no image to try it on":    {rig.All(), "pr-0", "pr-0 pr-1 release", "Warning: the tag pr-0 stays"},
		"a tag takes its manifest": {rig.TagTakesManifest, "pr-.*", "pr-0 release", "Warning: the tag pr-0 stays"},
		"a read-only registry": {
			rig.All(rig.On("^PUT", rig.Refusal(http.StatusMethodNotAllowed, "DENIED", "")), rig.TagTakesManifest), "pr-.*", "pr-0 release", "Warning: the tag pr-0 stays",
		},
		"the last tag takes it along": {rig.DeleteProfiles["lost-tag-drops"].Habit(), "pr-.*", "pr-0 release", "Warning: the tag pr-0 stays"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, sh := rig.Start(t, rig.Olareg()), newShell(t)
			app := p.Host + "/app"
			seedBuilds(&rig.Seeder{T: t, Store: p.Repository("app")}, 2)
			sh.affix("tag", app+":pr-0", "release")
			p.SetHabits(c.habit, rig.On("^(PUT|POST)", refuseIt))
			sh.try("repo", "expire", app, "--include", c.include, "--keep=0", "-f").exits(0, c.stderr)
			equal(t, "tags", sh.userTags(app), c.tags)
			sh.affix("discover", app+":release", "--platform=linux/amd64", "--require", rig.Signature)
		})
	}
}

func TestWithoutTheRightToPushATaggedReferrerKeepsItsSubject(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	seeder := &rig.Seeder{T: t, Store: p.Repository("app")}
	seeder.Put(rig.Artifact{Name: "audit", Tag: "audit", Subject: seeder.Put(rig.Artifact{Name: "image", Tag: "pr-1", Created: firstBuild})})
	p.SetHabits(rig.On("^(PUT|POST)", refuseIt), rig.SubjectTakesReferrers)
	sh.try(append(expireBuilds, p.Host+"/app")...).exits(0, "may delete a referrer with it")
	sh.affix("resolve", p.Host+"/app:audit")
}

func TestATagOfALongSeriesThatMovesLosesNoImage(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		releases int
		moves    string
		code     int
		stderr   string
	}{
		"all tags are watched":  {100, "build-99", 0, ""},
		"a name of a place":     {1100, "prod-eu-2", 0, ""},
		"one that is not among": {1100, "build-1099", 1, "have gone during the run: build-1099.*puts those back"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, sh := rig.Start(t, rig.InTurn(rig.Olareg())), newShell(t)
			seeder := &rig.Seeder{T: t, Store: rig.Start(t, p.Behind).Repository("app")}
			release, app := seeder.Put(rig.Artifact{Name: "release", Tag: "prod-eu-2"}), p.Host+"/app"
			platform := seedBuilds(seeder, 1)[0]
			signature := sh.discover(app + "@" + string(platform.Digest)).digests()[0]
			for i := range c.releases {
				seeder.Manifest(release, fmt.Sprint("build-", i))
			}
			p.SetHabits(before("^DELETE .*"+signature, func() { seeder.Manifest(platform, c.moves) }))
			sh.try(append(expireBuilds, app)...).exits(c.code, c.stderr)
			sh.affix("discover", app+"@"+string(platform.Digest), "--require", rig.Signature)
			if c.code == 0 {
				equal(t, "the tag", sh.affix("resolve", app+":"+c.moves), string(platform.Digest))
			}
		})
	}
}

func TestACacheOfTagsBringsNoImageBack(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	seeder := &rig.Seeder{T: t, Store: p.Repository("app")}
	image := seeder.Put(rig.Artifact{Name: "image", Tag: "v1"})
	seeder.Put(rig.Artifact{Name: "signature", Subject: image})
	p.SetHabits(rig.On("/tags/list", rig.Answer(http.StatusOK, "application/json", `{"tags":["v1"]}`)),
		rig.On("^(GET|HEAD) .*/manifests/v1", rig.Answer(http.StatusOK, image.MediaType, string(image.Raw))))
	sh.affix("manifest", "delete", "-rf", p.Host+"/app:v1")
	sh.try("resolve", p.Host+"/app@"+string(image.Digest)).exits(3, "not found")
}

// late accepts every delete at once, also of what is not there, and carries it out when what it names is asked for the second time.
func late() rig.Habit {
	var pending sync.Map
	return rig.On("^(DELETE|HEAD) .*/manifests/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Method == http.MethodDelete {
			pending.Store(r.URL.Path, r.Clone(context.Background()))
			w.WriteHeader(http.StatusAccepted)
			return
		}
		next.ServeHTTP(w, r)
		if request, isPending := pending.LoadAndDelete(r.URL.Path); isPending {
			next.ServeHTTP(httptest.NewRecorder(), request.(*http.Request))
		}
	})
}

func TestADeleteThatTakesEffectLaterCounts(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.InTurn(rig.Olareg())), newShell(t)
	app := p.Host + "/app"
	seedBuilds(&rig.Seeder{T: t, Store: p.Repository("app")}, 3)
	sh.affix("tag", app+":pr-0", "release")
	p.SetHabits(late(), rig.TagTakesManifest)
	got := sh.try("repo", "expire", app, "--include=pr-[01]", "--keep=0", "-f")
	got.exits(0, "has been put back")
	sameSet(t, "reported", aftermath{got: got}.reportedAsDeleted(), "pr-0", "pr-1")
	equal(t, "tags", sh.userTags(app), "pr-2 release")
	sh.affix("repo", "check", app)

	p.SetHabits(rig.On("^DELETE .*"+sh.affix("resolve", app+":pr-2"), rig.Answer(http.StatusAccepted, "", "")))
	sh.try(append(expireBuilds, app)...).exits(0, "pr-2 stays: .* has not carried out the delete")
}

func TestWithoutTheRightToPushAnImageThatStaysKeepsItsSignature(t *testing.T) {
	t.Parallel()
	for name, backend := range racingBackends() {
		t.Run(name, func(t *testing.T) {
			p, sh := rig.Start(t, backend), newShell(t)
			app, platforms := p.Host+"/app", seedBuilds(&rig.Seeder{T: t, Store: p.Repository("app")}, 2)
			p.SetHabits(rig.On("^(PUT|POST)", refuseIt), rig.On("^DELETE .*"+sh.affix("resolve", app+":pr-0"), refuseIt))
			sh.try(append(expireBuilds, app)...).exits(4, "pr-0")
			equal(t, "tags", sh.userTags(app), "pr-0")
			sh.affix("discover", app+":pr-0", "--platform=linux/amd64", "--require", rig.Signature)
			equal(t, "what the other has left", len(sh.discover(app+"@"+string(platforms[1].Digest)).digests()), 0)
			p.SetHabits()
			sh.affix("repo", "check", app)
		})
	}
}

func TestADeleteWithoutAnAnswerIsNotReportedAsUndone(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	image := (&rig.Seeder{T: t, Store: p.Repository("app")}).Put(rig.Artifact{Name: "image", Tag: "pr-1", Created: firstBuild})
	p.SetHabits(rig.On("^DELETE .*"+string(image.Digest), func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		next.ServeHTTP(httptest.NewRecorder(), r)
		p.SetHabits(rig.On("", lastingFailure))
		lastingFailure(w, r, next)
	}))
	got := sh.try(append(expireBuilds, p.Host+"/app")...)
	got.exits(1, "may have been deleted all the same")
	equal(t, got.stdout, strings.Contains(got.stdout, "not known whether it has gone"), true)
}

func TestATagThatIsListedForAMomentAfterItsManifestIsNoFailure(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	seedBuilds(&rig.Seeder{T: t, Store: p.Repository("app")}, 1)
	p.SetHabits(rig.On("/tags/list$", rig.First(2, rig.Answer(http.StatusOK, "application/json", `{"tags":["going","pr-0"]}`))))
	sh.affix(append(expireBuilds, p.Host+"/app")...)
	equal(t, "tags", sh.userTags(p.Host+"/app"), "")
}

func TestASubjectThatComesBackByDigestKeepsItsAttachments(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg(rig.NoAPI)), newShell(t)
	app, direct := p.Host+"/app", rig.Start(t, p.Behind).Host+"/app"
	image := sh.digest("push", app+":v1", "--reproducible")
	signature := sh.digest("attach", app+":v1", "--artifact-type=a/b", "-a", created+"2020-01-01T00:00:00Z")
	sh.affix("manifest", "delete", "-f", app+":v1")
	p.SetHabits(before("^DELETE .*"+signature, func() { sh.affix("push", direct, "--reproducible") }))
	report := sh.affix("repo", "prune", app, "-f")
	sameSet(t, "attached", sh.discover(app+"@"+image).digests(), signature)
	equal(t, "the report names a delete", strings.Contains(report, "Deleted"), false)
}

func TestWithoutTheRightToPushAnotherToolsListingGoesWithItsSubject(t *testing.T) {
	t.Parallel()
	for name, command := range map[string][]string{"expire": expireBuilds, "prune": {"repo", "prune", "-f"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, sh := rig.Start(t, rig.Olareg(rig.NoAPI)), newShell(t)
			app, seeder := p.Host+"/app", &rig.Seeder{T: t, Store: p.Repository("app")}
			seeder.Put(rig.Artifact{Name: "release", Tag: "v1"})
			image := seeder.Put(rig.Artifact{Name: "image", Tag: "pr-1", Created: firstBuild})
			scan := seeder.Put(rig.Artifact{Name: "scan", Subject: image, Created: firstBuild})
			listing, err := oci.Encode(oci.NewIndex([]oci.Descriptor{scan.Entry()}))
			if err != nil {
				t.Fatal(err)
			}
			seeder.Manifest(listing, oci.ReferrersTag(image.Digest))
			if name == "prune" {
				sh.affix("manifest", "delete", "-f", app+":pr-1")
			}
			p.SetHabits(rig.On("^(PUT|POST)", refuseIt))
			sh.affix(append(command, app)...)
			equal(t, "tags", strings.TrimSpace(sh.affix("repo", "tags", app)), "v1")
		})
	}
}

func TestWithoutTheRightToPushRetentionLeavesNoStaleEntry(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg(rig.NoAPI)), newShell(t)
	app, seeder := p.Host+"/app", &rig.Seeder{T: t, Store: p.Repository("app")}
	image := seeder.Put(rig.Artifact{Name: "image", Tag: "v1"})
	for i := range 2 {
		seeder.Put(rig.Artifact{Name: fmt.Sprint(i), Subject: image, Created: firstBuild.AddDate(0, 0, i)})
	}
	seeder.Commit()
	p.SetHabits(rig.On("^(PUT|POST)", refuseIt))
	sh.try("repo", "prune", app, "--keep=1", "-f").exits(4, "cannot take it out of its listing")
	sh.affix("repo", "check", app)
	equal(t, "referrers", len(sh.discover(app+":v1").digests()), 2)

	// This registry refuses only the first push, which is the one that lacks its blobs.
	p.SetHabits(rig.On("^PUT", rig.First(1, refuseIt)))
	sh.affix("repo", "prune", app, "--keep=1", "-f")
	equal(t, "referrers", len(sh.discover(app+":v1").digests()), 1)
}
