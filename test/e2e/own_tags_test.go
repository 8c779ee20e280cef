//go:build unix

package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

const (
	tagReferrers    = "--tag-referrers"
	putReferrersTag = `^PUT .*/manifests/sha256-[0-9a-f]{64} `
)

// image is a pushed image, to attach to.
type image struct {
	*shell
	proxy        *rig.Proxy
	repo, digest string
}

func newImage(t *testing.T, p *rig.Proxy) image {
	sh := newShell(t)
	return image{sh, p, p.Host + "/app", sh.digest("push", p.Host+"/app:v1")}
}

func (i image) attachArgs(name string, flags ...string) []string {
	return append([]string{"attach", i.repo + ":v1", "--artifact-type", "a/b", "-a", "name=" + name, printDigest}, flags...)
}

func (i image) attach(name string, flags ...string) string {
	i.t.Helper()
	return i.affix(i.attachArgs(name, flags...)...)
}

func (i image) shown() []string { return i.discover(i.repo + ":v1").digests() }

// indexed returns what other clients find under the referrers tag.
func (i image) indexed() (digests []string) {
	for _, entry := range decode[struct{ Manifests []tree }](i.t, i.affix("manifest", "fetch", i.repo+":"+tagOf(i.digest))).Manifests {
		digests = append(digests, entry.Digest)
	}
	return digests
}

func (i image) ownTags() []string {
	return slices.DeleteFunc(strings.Fields(i.affix("repo", "tags", i.repo)), func(tag string) bool { return !strings.HasSuffix(tag, ".ref") })
}

func (i image) ownTagsOf(referrers ...string) (tags []string) {
	for _, d := range referrers {
		tags = append(tags, attachment.OwnTag(digest.Digest(i.digest), digest.Digest(d)))
	}
	return tags
}

// overwrite empties the referrers tag, as another client does that has read it too early.
func (i image) overwrite() {
	empty, err := oci.Encode(oci.NewIndex(nil))
	rig.Must(i.t, err)
	rig.Must(i.t, i.proxy.Repository("app").PutManifest(i.t.Context(), empty, tagOf(i.digest)))
}

// stall starts an attach, and holds its write of the referrers tag until finish is called.
func (i image) stall(flags ...string) (finish func() outcome) {
	arrived, release := make(chan struct{}), make(chan struct{})
	i.proxy.SetHabits(rig.On(putReferrersTag, rig.First(1, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		close(arrived)
		select {
		case <-release:
			next.ServeHTTP(w, r)
		case <-i.t.Context().Done():
		}
	})))
	wait := i.start(i.command("affix", i.attachArgs("stalled", append(flags, "--stall-timeout=1h")...)...))
	select {
	case <-arrived:
	case <-time.After(hangLimit):
		i.t.Fatal("the referrers tag is not written")
	}
	return func() outcome {
		close(release)
		return wait()
	}
}

func TestAStalledWriterLosesNothingWithOwnTags(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][2][]string{
		"all":                  {{tagReferrers}, {tagReferrers}},
		"only the stalled one": {{tagReferrers}, nil},
		"only the others":      {nil, {tagReferrers}},
	} {
		t.Run(name, func(t *testing.T) {
			app := newImage(t, rig.Start(t, rig.Olareg(rig.NoAPI)))
			want, deleted := []string{app.attach("earlier")}, app.attach("deleted")
			finish := app.stall(flags[0]...)
			for i := range 5 {
				want = append(want, app.attach(fmt.Sprint(i), flags[1]...))
			}
			app.affix("manifest", "delete", "-f", app.repo+"@"+deleted)
			stalled := finish()
			stalled.exits(0, `\A\z`)
			sameSet(t, "listed", app.indexed(), append(want, stalled.ok())...)
			app.affix("repo", "check", app.repo)

			app.affix("manifest", "delete", "-rf", app.repo+":v1")
			equal(t, "tags", app.affix("repo", "tags", app.repo), "")
		})
	}
}

func TestAStalledWriterSaysSo(t *testing.T) {
	t.Parallel()
	app, start := newImage(t, rig.Start(t, rig.Olareg(rig.NoAPI))), time.Now()
	finish := app.stall()
	time.Sleep(time.Second + 4*time.Since(start)) // longer than its requests so far can explain
	finish().exits(0, "Warning: .* between reading and writing the referrers tag.*--tag-referrers")
}

func TestOwnTagsOutlastAnOverwrite(t *testing.T) {
	t.Parallel()
	app := newImage(t, rig.Start(t, rig.Olareg(rig.NoAPI)))
	want := []string{app.attach("earlier"), app.attach("first", tagReferrers), app.attach("follows suit")}
	equal(t, "own tags, and a note of the earlier one", len(app.ownTags()), 3)
	equal(t, "the user's tags", app.affix("repo", "tags", app.repo, "--exclude-digest-tags"), "v1")

	app.overwrite()
	sameSet(t, "shown", app.shown(), want...)
	check := app.try("repo", "check", app.repo)
	check.exits(6, "3 problem")
	equal(t, "unlisted", strings.Count(check.stdout, "unlisted-referrer"), 3)
	app.affix("repo", "check", app.repo, "--fix")
	sameSet(t, "listed after a fix", app.indexed(), want...)

	app.overwrite()
	want = append(want, app.attach("next"))
	sameSet(t, "listed after an attach", app.indexed(), want...)
	sameSet(t, "own tags", app.ownTags(), app.ownTagsOf(want...)...)
}

func TestOwnTagsExposeAnEntryThatTheAPIDrops(t *testing.T) {
	t.Parallel()
	app := newImage(t, rig.Start(t, rig.Olareg()))
	app.env = append(app.env, "AFFIX_TAG_REFERRERS=true")
	dropped := app.attach("dropped")
	equal(t, "PUTs of the referrer", app.proxy.Count(`^PUT .*(\.ref|/manifests/sha256:).*image\.manifest`), 1)
	drop := func() {
		app.proxy.SetHabits(rig.On("^GET .*/referrers/"+app.digest, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if app.proxy.Count("^PUT .*"+dropped[7:39]) == 0 {
				r.URL.RawQuery = "artifactType=c/d"
			}
			next.ServeHTTP(w, r)
		}))
	}
	drop()
	sameSet(t, "shown", app.shown(), dropped)
	app.try("repo", "check", app.repo).exits(6, "1 problem")
	app.attach("next", "--artifact-type=c/d", tagReferrers+"=false")
	app.affix("repo", "check", app.repo)
	drop()
	app.affix("repo", "check", app.repo, "--fix")
	app.affix("repo", "check", app.repo)

	app.env = append(app.env, "AFFIX_TAG_REFERRERS=perhaps")
	app.try(app.attachArgs("bad")...).exits(2, "AFFIX_TAG_REFERRERS")
}

func TestOwnTagsUnderImmutableTags(t *testing.T) {
	t.Parallel()
	for name, profile := range rig.RefusalProfiles {
		if !strings.HasPrefix(name, "immutable") {
			continue
		}
		t.Run(name, func(t *testing.T) {
			app := newImage(t, profile.Start(t))
			app.env = append(app.env, "AFFIX_COMPATIBILITY=max")
			want := []string{app.attach("first", tagReferrers)}
			for _, name := range []string{"second", "third", "third"} {
				attach := app.try(app.attachArgs(name, tagReferrers, "--reproducible")...)
				attach.exits(0, "only affix will find")
				want = append(want, attach.ok())
			}
			app.try(app.attachArgs("fourth")...).exits(5, "immutable.*Hint: .*--tag-referrers")
			sameSet(t, "shown", app.shown(), want[:3]...)
			app.try("repo", "check", app.repo, tagReferrers).exits(6, "2 problem")
			app.try("repo", "check", app.repo, "--immutable-tags").exits(0, "only affix finds, by their own tags: 2")
			app.try("repo", "check", app.repo, "--immutable-tags", "--fix").exits(0, "only affix finds, by their own tags: 2")
			app.try("repo", "check", "--fix", app.repo).exits(0, "cannot be changed; referrers that only affix finds, by their own tags: 2")
			app.affix("manifest", "delete", "-f", app.repo+"@"+want[1])
			sameSet(t, "shown after a delete", app.shown(), want[0], want[2])
			sameSet(t, "own tags", app.ownTags(), app.ownTagsOf(want[0], want[2])...)
		})
	}
}

func TestOwnTagsHoldNothing(t *testing.T) {
	t.Parallel()
	for name, profile := range rig.DeleteProfiles {
		t.Run(name, func(t *testing.T) {
			app := newImage(t, profile.Start(t))
			app.env = append(app.env, "AFFIX_TAG_REFERRERS=1")
			var all []string
			for year := range 4 {
				all = append(all, app.attach("dated", "-a", fmt.Sprint(created, 2020+year, "-01-01T00:00:00Z")))
			}
			signature := app.shell.digest("attach", app.repo+"@"+all[1], "--artifact-type", rig.Signature, "-a", "k=v")
			deleted := app.try("manifest", "delete", "-f", app.repo+"@"+all[0])
			if name == "no-delete" {
				deleted.exits(5, "does not allow deletes")
				sameSet(t, "shown", app.shown(), append(all, signature)...)
				equal(t, "own tags", len(app.ownTags()), 5)
				return
			}
			deleted.ok()
			app.affix("repo", "prune", "-f", "--keep=2", app.repo)
			sameSet(t, "after a prune", app.shown(), all[2:]...)
			newest := app.attach("newest", "--replace")
			sameSet(t, "after a replace", app.shown(), newest)
			for _, d := range append(all, signature) {
				app.try("resolve", app.repo+"@"+d).exits(3, "")
			}
			if name == "tagged-403" { // it removes no tag at all
				return
			}
			sameSet(t, "own tags", app.ownTags(), app.ownTagsOf(newest)...)
			app.affix("repo", "check", app.repo)
			app.affix("manifest", "delete", "-rf", app.repo+":v1")
			equal(t, "tags", app.affix("repo", "tags", app.repo), "")
		})
	}
}

func TestWithoutAListOfTagsAWriterWaits(t *testing.T) {
	t.Parallel()
	app := newImage(t, rig.Start(t, rig.Olareg(rig.NoAPI), rig.On("/tags/list", rig.Refusal(http.StatusForbidden, "DENIED", "no"))))
	first := app.try(app.attachArgs("first")...)
	second := app.try(app.attachArgs("second", tagReferrers)...)
	second.exits(0, "Warning: cannot use own tags")
	sameSet(t, "listed", app.indexed(), first.ok(), second.ok())
	sameSet(t, "shown", app.shown(), first.ok(), second.ok())
}

func TestAWalkListsTheTagsOnce(t *testing.T) {
	t.Parallel()
	for name, backend := range racingBackends() {
		t.Run(name, func(t *testing.T) {
			p, sh := rig.Start(t, backend), newShell(t)
			(&rig.Seeder{T: t, Store: p.Repository("source")}).Release("v1", 3, 3)
			sh.affix("copy", "-r", p.Host+"/source:v1", p.Host+"/app:v1", tagReferrers)
			equal(t, "own tags", strings.Count(sh.affix("repo", "tags", p.Host+"/app"), ".ref"), 24)
			var traffic [2]rig.Traffic
			for i, repo := range []string{"/source", "/app"} {
				p.SetHabits()
				equal(t, "manifests", len(sh.discover(p.Host+repo+":v1", "--children").digests()), 3+24)
				equal(t, "lists of tags", p.Count("/tags/list")-p.Count("last=v1"), 1) // 25 tags is a round number
				traffic[i] = p.Traffic()
			}
			equal(t, "manifests read with own tags", traffic[1].ManifestGETs, traffic[0].ManifestGETs)
		})
	}
}

func TestARepeatedCopyAddsOwnTagsAndEntries(t *testing.T) {
	t.Parallel()
	p := rig.Start(t, rig.Olareg(rig.NoAPI))
	app := newImage(t, p)
	want := []string{app.attach("one"), app.attach("two")}
	app.affix("copy", "-r", app.repo+":v1", p.Host+"/source:v1")
	app.affix("copy", "-r", p.Host+"/source:v1", app.repo+":v1", tagReferrers)
	sameSet(t, "own tags", app.ownTags(), app.ownTagsOf(want...)...)
	app.overwrite()
	app.affix("copy", "-r", p.Host+"/source:v1", app.repo+":v1")
	sameSet(t, "listed", app.indexed(), want...)

	app.affix("backup", app.repo, "--include-referrers", "-o", "backup")
	equal(t, "tags of a backup", app.affix("repo", "tags", "--oci-layout", "backup"), "v1")
}

func TestAnOwnTagDoesNotOutlastItsReferrer(t *testing.T) {
	t.Parallel()
	for _, withAPI := range []bool{false, true} {
		app := newImage(t, rig.Start(t, rig.Permissive(withAPI))) // it deletes a digest and leaves its tags
		kept, deleted := app.attach("kept", tagReferrers), app.attach("deleted", tagReferrers)
		app.affix("manifest", "delete", "-f", app.repo+"@"+deleted)
		sameSet(t, "shown", app.shown(), kept)
		sameSet(t, "own tags", app.ownTags(), app.ownTagsOf(kept)...)
	}
}

func TestOwnTagsOnRegistriesThatBendTheLists(t *testing.T) {
	t.Parallel()
	for name, profile := range rig.ReferrersProfiles {
		if name == "api-lists-nothing" || name == "tag-always-gives-subject" {
			continue // no attach works there
		}
		t.Run(name, func(t *testing.T) {
			app := newImage(t, profile.Start(t))
			want := []string{app.attach("one", tagReferrers), app.attach("two", tagReferrers)}
			sameSet(t, "shown", app.shown(), want...)
			sameSet(t, "own tags", app.ownTags(), app.ownTagsOf(want...)...)
		})
	}
}

func TestARefusedDeleteKeepsTheOwnTag(t *testing.T) {
	t.Parallel()
	app := newImage(t, rig.Start(t, rig.Olareg(rig.NoAPI)))
	kept := app.attach("kept", tagReferrers)
	app.proxy.SetHabits(rig.On("^DELETE .*"+kept, rig.Refusal(http.StatusForbidden, "DENIED", "it is protected")))
	app.try("manifest", "delete", "-f", app.repo+"@"+kept).exits(4, "protected")
	sameSet(t, "listed", app.indexed(), kept)
	sameSet(t, "own tags", app.ownTags(), app.ownTagsOf(kept)...)
}
