package e2e

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

// refusal is the step at which a profile ends the scenario, and how.
type refusal struct {
	step   string
	code   int
	stderr string
}

// expectation is how the main scenario ends behind a profile. The zero value is all the way, in the 1.1 form.
type expectation struct {
	form     string
	refusals []refusal
}

const immutableReferrers = `referrers tag is immutable.*Hint: exempt tags that match sha256-\*`

var expectations = map[string]expectation{
	"artifact-type-405": {form: "image-1.0"},
	"no-layers-405":     {form: "image-1.0"},
	"no-layers-400":     {form: "image-1.0"},
	"type-allow-list":   {refusals: []refusal{{"attach", 5, "allow-list.*Hint: use media types that the registry allows"}}},

	"immutable-400": {"artifact", []refusal{{"annotate", 5, immutableReferrers}}},
	"immutable-412": {"artifact", []refusal{{"annotate", 5, immutableReferrers}}},
	"immutable-409": {"artifact", []refusal{{"annotate", 5, immutableReferrers}}},
	"immutable-401": {"artifact", []refusal{{"annotate", 5, immutableReferrers}}},
	"too-large-413": {form: "artifact"},
	"too-large-400": {form: "artifact"},
	"blob-unknown":  {refusals: []refusal{{"push", 1, "MANIFEST_BLOB_UNKNOWN.*Hint: "}}},
	"plain-401":     {refusals: []refusal{{"push", 4, "401.*affix login"}}},
	"plain-403":     {refusals: []refusal{{"push", 4, "403.*affix login"}}},
	"lasting-500":   {refusals: []refusal{{"push", 1, "something broke.*Hint: "}}},
	"passing-429":   {form: "artifact"},
	"passing-500":   {form: "artifact"},
	"passing-502":   {form: "artifact"},
	"passing-503":   {form: "artifact"},

	"tag-always-gives-subject": {refusals: []refusal{{"attach", 1, "does not serve them.*Hint: "}}},
	"api-lists-nothing":        {refusals: []refusal{{"attach", 5, "API does not list it.*Hint: .*referrers-tag"}}},

	"no-delete": {refusals: []refusal{
		{"untag", 5, "cannot remove a tag.*Hint: "}, {"delete referrer", 5, "does not allow deletes.*Hint: enable deletes"},
	}},
	"tagged-403": {refusals: []refusal{{"untag", 5, "cannot remove a tag"}, {"delete all", 5, "while it has a tag.*Hint: remove its tags"}}},
}

func TestHostedRegistries(t *testing.T) {
	t.Parallel()
	for name := range expectations {
		if _, ok := allProfiles()[name]; !ok {
			t.Errorf("there is no profile %s", name)
		}
	}
	for name, profile := range allProfiles() {
		if _, transfer := rig.TransferProfiles[name]; !transfer {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				mainScenario(t, name, profile.Start(t), expectations[name])
			})
		}
	}
}

func mainScenario(t *testing.T, profile string, p *rig.Proxy, want expectation) {
	sh, app, other := newShell(t), p.Host+"/app", p.Host+"/copy"
	sh.files("amd64", "sbom", "signature")
	// step runs a command, and reports whether it was meant to work.
	step := func(name string, args ...string) (stdout string, worked bool) {
		t.Helper()
		got := sh.try(args...)
		for _, r := range want.refusals {
			if r.step == name {
				got.exits(r.code, r.stderr)
				return "", false
			}
		}
		return got.ok(), true
	}
	const digest = "--format=go-template={{.digest}}"

	form, ok := step("push", "push", app+":file,spare", "amd64", "--format=go-template={{.form}}")
	if !ok {
		equal(t, "manifests sent in another form", p.Count(`PUT .*oci\.image\.manifest`), 0)
		return
	}
	equal(t, "form", form, cmp.Or(want.form, "image-1.1"))
	// The subject is an index, whose children must not pass for referrers.
	child := sh.digest("push", app+":amd64", "amd64", "--artifact-platform", "linux/amd64")
	sh.affix("manifest", "index", "create", app+":v1", "amd64")
	sbom, ok := step("attach", "attach", app+":v1", "--artifact-type", rig.SBOM, "sbom", digest)
	if !ok {
		return
	}
	note, ok := step("annotate", "attach", app+":v1", "--artifact-type", "a/note", "-a", "k=v", digest)
	if !ok {
		sameSet(t, "referrers", sh.discover(app+":v1").digests(), sbom)
		return
	}
	signature := sh.digest("attach", app+"@"+sbom, "--artifact-type", rig.Signature, "signature")
	ofChild := sh.digest("attach", app+":v1", "--platform", "linux/amd64", "--artifact-type", rig.SBOM, "sbom")
	all := []string{child, sbom, note, signature, ofChild}

	sameSet(t, "tree", sh.discover(app+":v1", "--children").digests(), all...)
	found := sh.discover(app+":v1", "--artifact-type", rig.SBOM)
	sameSet(t, "SBOMs", found.digests(), sbom)
	equal(t, "size", found.Referrers[0].Size, int64(len(sh.affix("manifest", "fetch", app+"@"+sbom))))
	equal(t, "SBOM", sh.affix("pull", app+":v1", "--artifact-type", rig.SBOM, "-o", "-"), "sbom")
	sh.affix("copy", "-r", app+":v1", other+":v1")
	sameSet(t, "copied tree", sh.discover(other+":v1", "--children").digests(), all...)
	hasAPI, err := p.Repository("app").HasReferrersAPI(context.Background())
	rig.Must(t, err)
	if hasAPI {
		equal(t, "referrers tags written", p.Count("PUT .*/manifests/sha256-"), 0)
	}
	if _, deletes := rig.DeleteProfiles[profile]; !deletes && !strings.HasPrefix(profile, "no-api") && profile != "tag-gives-subject" && profile != "sloppy-list" {
		return
	}

	if _, ok := step("untag", "tag", "--delete", app+":spare"); ok {
		sh.try("resolve", app+":spare").exits(3, "")
	} else {
		equal(t, "the tag", sh.affix("resolve", app+":spare"), sh.affix("resolve", app+":file"))
	}
	sh.affix("pull", app+":file")

	if _, ok := step("delete referrer", "manifest", "delete", "-f", app+"@"+note); !ok {
		sameSet(t, "tree", sh.discover(app+":v1", "--children").digests(), all...)
		return
	}
	sameSet(t, "tree", sh.discover(app+":v1").digests(), sbom, signature)
	sh.affix("repo", "check", app)
	if _, ok := step("delete all", "manifest", "delete", "-rf", other+":v1"); !ok {
		sh.affix("resolve", other+":v1")
		return
	}
	for _, gone := range []string{"@" + sbom, "@" + note, "@" + signature, ":v1"} {
		sh.try("resolve", other+gone).exits(3, "")
	}
	sameSet(t, "referrers of the child", sh.discover(other+"@"+child).digests(), ofChild)
	sh.affix("repo", "check", other)
}

func TestRefusalsThatNoFormCures(t *testing.T) {
	t.Parallel()
	for name, profile := range rig.RefusalProfiles {
		immutable, large := strings.HasPrefix(name, "immutable"), strings.HasPrefix(name, "too-large")
		if !immutable && !large {
			continue
		}
		t.Run(name, func(t *testing.T) {
			p, sh := profile.Start(t), newShell(t)
			sh.write("notes.json", []byte(`{"$manifest": {"k": "`+strings.Repeat("x", 300_000)+`"}}`))
			first := sh.digest("push", p.Host+"/app:v1", "--reproducible")
			equal(t, "a repeat", sh.digest("push", p.Host+"/app:v1", "--reproducible"), first)
			want := "tag is immutable.*Hint: use a new tag"
			if large {
				want = "too large for this registry.*Hint: "
			}
			sh.try("push", p.Host+"/app:v1", "--annotation-file", "notes.json").exits(5, want)
			equal(t, "manifests sent in another form", p.Count(`PUT .*oci\.image\.manifest`), 0)
		})
	}
}

func TestRefusedDeleteKeepsTheListing(t *testing.T) {
	t.Parallel()
	p, sh := rig.DeleteProfiles["listed-409"].Start(t), newShell(t)
	app := p.Host + "/app"
	sh.affix("push", app+":v1")
	pinned := sh.digest("attach", app+":v1", "--artifact-type", "a/b", "-a", "k=v")
	sh.affix("manifest", "index", "create", app+":bundle", pinned)
	sh.try("manifest", "delete", "-f", app+"@"+pinned).exits(5, "while an index lists it.*Hint: delete the index")
	sameSet(t, "referrers", sh.discover(app+":v1").digests(), pinned)
	sh.affix("repo", "check", app)
}

func TestInterruptedDeleteCanBeRepeated(t *testing.T) {
	t.Parallel()
	for allowed := int64(1); ; allowed++ {
		p, sh := rig.Start(t, rig.Olareg(rig.NoAPI)), newShell(t)
		(&rig.Seeder{T: t, Store: p.Repository("app")}).Release("v1", 0, 2)
		all := sh.discover(p.Host + "/app:v1").digests()
		// After that many writes the registry goes away for good.
		down := rig.On("", rig.Refusal(http.StatusForbidden, "DENIED", "gone"))
		p.SetHabits(rig.On("^(PUT|DELETE) ", func() rig.Handler {
			pass := rig.First(allowed, func(w http.ResponseWriter, r *http.Request, _ http.Handler) { p.Behind(t).ServeHTTP(w, r) })
			return func(w http.ResponseWriter, r *http.Request, next http.Handler) { pass(w, r, down(next)) }
		}()))
		finished := sh.try("manifest", "delete", "-rf", p.Host+"/app:v1").code == 0
		p.SetHabits()
		sh.affix("manifest", "delete", "-rf", p.Host+"/app:v1")
		equal(t, "tags left", sh.affix("repo", "tags", p.Host+"/app"), "")
		for _, d := range all {
			sh.try("resolve", p.Host+"/app@"+d).exits(3, "")
		}
		if finished {
			if allowed < 5 {
				t.Fatalf("five manifests went in %d writes", allowed)
			}
			return
		}
	}
}

// The registry gains the referrers API after referrers were kept in tags.
func TestReferrersFromBeforeTheAPI(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	app := p.Host + "/app"
	sh.affix("push", app+":v1")
	old := sh.digest("attach", app+":v1", "--artifact-type", "a/b", "-a", "k=v", "--distribution-spec", "v1.1-referrers-tag")
	p.SetHabits(rig.On("GET .*/referrers/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if p.Count("PUT .*"+old) == 0 {
			rig.Answer(http.StatusOK, "application/json", `{"manifests":[]}`)(w, r, next)
		} else {
			next.ServeHTTP(w, r)
		}
	}))
	got := sh.try("repo", "check", app)
	got.exits(6, "")
	if !strings.Contains(got.stdout, "unlisted-referrer "+old) {
		t.Fatal(got.stdout)
	}
	sh.affix("repo", "check", app, "--fix")
	sameSet(t, "referrers", sh.discover(app+":v1").digests(), old)
}

func TestArtifactManifestThatTheAPILeavesOut(t *testing.T) {
	t.Parallel()
	// The proxy takes artifact manifests and drops them.
	p := rig.Start(t, rig.Olareg(), rig.On(`PUT .*/sha256:.*oci\.artifact`, rig.Answer(http.StatusCreated, "", "")))
	sh := newShell(t)
	sh.affix("push", p.Host+"/app:v1")
	attached := sh.digest("attach", p.Host+"/app:v1", "--artifact-type", "a/b", "-a", "k=v")
	sameSet(t, "referrers", sh.discover(p.Host+"/app:v1").digests(), attached)
	sh.try("attach", p.Host+"/app:v1", "--artifact-type", "a/b", "-a", "k=w", "--compatibility", "none").exits(5, "does not list them")
}

func TestASilentAPIIsTriedOnAThrowaway(t *testing.T) {
	t.Parallel()
	p, sh := rig.ReferrersProfiles["silent-cached-api"].Start(t), newShell(t)
	subject := sh.digest("push", p.Host+"/app:v1")
	stored := make(chan string, 10)
	p.SetHabits(rig.On("^PUT .*/manifests/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		stored <- path.Base(r.URL.Path)
		next.ServeHTTP(w, r)
	}), rig.ReferrersProfiles["silent-cached-api"].Habit())
	attached := sh.digest("attach", p.Host+"/app:v1", "--artifact-type", "a/b", "-a", "k=v", "--compatibility", "max")
	equal(t, "looks that fill the cache", p.Count("GET .*/referrers/"+subject), 0)
	equal(t, "manifests stored", p.Count("^PUT .*/manifests/"), 2)
	equal(t, "the first", <-stored, attached)
	sh.try("resolve", p.Host+"/app@"+<-stored).exits(3, "")
}

func TestASilentAPIThatDropsAnEntry(t *testing.T) {
	t.Parallel()
	for _, profile := range []string{"silent-cached-api", "api-wants-the-subject"} {
		from, sh := rig.Start(t, rig.Olareg()).Host+"/app:v1", newShell(t)
		sh.affix("push", from)
		kept := sh.digest("attach", from, "--artifact-type", "a/b", "-a", "k=1")
		dropped := sh.digest("attach", from, "--artifact-type", "a/b", "-a", "k=2")
		// The first PUT is stored, and left out of the list until there is another.
		var puts atomic.Int32
		to := rig.ReferrersProfiles[profile].Start(t,
			rig.On("^PUT .*"+dropped, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				puts.Add(1)
				next.ServeHTTP(w, r)
			}),
			rig.On("^GET .*/referrers/", rig.Rewrite(func(_ *http.Request, answer *httptest.ResponseRecorder) {
				if puts.Load() < 2 {
					answer.Body = bytes.NewBufferString(strings.ReplaceAll(answer.Body.String(), dropped, kept))
				}
			}))).Host + "/app:v1"
		sh.affix("copy", "-r", from, to)
		sameSet(t, profile, sh.discover(to).digests(), kept, dropped)
	}
}

// The answer about one missing subject must not hide the referrers of the next.
func TestAnAPIThatRefusesAMissingSubject(t *testing.T) {
	t.Parallel()
	p, sh := rig.ReferrersProfiles["api-wants-the-subject"].Start(t), newShell(t)
	subject := sh.digest("push", p.Host+"/app:v1")
	sh.affix("attach", p.Host+"/app:v1", "--artifact-type", "a/b", "-a", "k=v")
	sh.affix("tag", "--delete", p.Host+"/app:"+oci.ReferrersTag(digest.Digest(subject)))
	repo := p.Repository("app")
	for i, d := range []digest.Digest{digest.FromString("missing"), digest.Digest(subject)} {
		found, err := repo.Referrers(context.Background(), d, "")
		rig.Must(t, err)
		equal(t, "referrers", len(found), i)
	}
}

func TestPruneNeedsADefiniteNotFound(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg(rig.NoAPI)), newShell(t)
	seeder := &rig.Seeder{T: t, Store: p.Repository("app")}
	subject := seeder.Put(rig.Artifact{Name: "untagged"})
	sbom := seeder.Put(rig.Artifact{Name: "sbom", Subject: subject})
	seeder.Commit()
	for _, status := range []int{http.StatusForbidden, http.StatusInternalServerError} {
		p.SetHabits(rig.On("/manifests/"+string(subject.Digest), rig.Refusal(status, "DENIED", "not now")))
		if got := sh.try("repo", "prune", "-f", p.Host+"/app"); got.code == 0 || p.Count("^(PUT|DELETE)") > 0 {
			t.Fatalf("with %d for the subject: %+v", status, got)
		}
	}
	_, err := p.Repository("app").Manifest(context.Background(), string(sbom.Digest))
	_, tagErr := p.Repository("app").Manifest(context.Background(), oci.ReferrersTag(subject.Digest))
	rig.Must(t, errors.Join(err, tagErr))
}

func TestWarningsOfTheRegistryShowOnce(t *testing.T) {
	t.Parallel()
	p := rig.Start(t, rig.Olareg(), rig.On("", rig.EditHeader(func(status int, h http.Header) int {
		h.Set("Warning", `299 - "this host retires in May"`)
		return status
	})))
	newShell(t).try("push", p.Host+"/app:v1").exits(0, `\AWarning: \S+ says: this host retires in May\n\z`)
}

func TestAPlainDeleteDoesNotNeedTheReferrers(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg(), rig.On("/referrers/", rig.Refusal(http.StatusForbidden, "DENIED", "no"))), newShell(t)
	sh.affix("push", p.Host+"/app:v1")
	sh.try("manifest", "delete", "-rf", p.Host+"/app:v1").exits(4, "")
	sh.try("manifest", "delete", "-f", p.Host+"/app:v1").exits(0, "could not count")
	sh.try("resolve", p.Host+"/app:v1").exits(3, "not found")
}
