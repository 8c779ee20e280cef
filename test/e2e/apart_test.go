//go:build unix

package e2e

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/test/rig"
)

const longAgo = created + "2020-01-01T00:00:00Z"

var readOnly = rig.On("^(PUT|POST|PATCH|DELETE) ", rig.Refusal(http.StatusForbidden, "DENIED", "read only"))

func TestReferrersInAnotherRepository(t *testing.T) {
	t.Parallel()
	for name, backend := range racingBackends() {
		t.Run(name, func(t *testing.T) {
			vendor, ours, sh := rig.Start(t, rig.Olareg()), rig.Start(t, backend), newShell(t)
			index := (&rig.Seeder{T: t, Store: vendor.Repository("app")}).Release("v1", 2, 1)
			vendor.SetHabits(readOnly)
			app, repo := vendor.Host+"/app", ours.Host+"/attached"
			apart := "--referrers-repo=" + repo
			sh.files("old", "new", "signature")
			sh.try("discover", app+":v1", apart, "--require", rig.SBOM).exits(6, "missing")

			sh.affix("attach", app+":v1", "old", "--artifact-type", rig.SBOM, "--children", apart)
			type attached struct{ Digest, Reference string }
			sbom := decode[attached](t, sh.affix("attach", app+":v1", "new", "--artifact-type", rig.SBOM, "--children", "--replace", "--format=json", apart))
			equal(t, "reference", sbom.Reference, repo+"@"+sbom.Digest)
			signature := sh.digest("attach", app+"@"+sbom.Digest, "signature", "--artifact-type", rig.Signature, apart)
			cosign := (&rig.Seeder{T: t, Store: ours.Repository("attached")}).Put(rig.Artifact{Name: "cosign", Tag: attachment.CosignTags(index.Digest)[0]})

			sameSet(t, "tree", sh.discover(app+":v1", apart).digests(), sbom.Digest, signature, string(cosign.Digest))
			sameSet(t, "for other clients", listReferrers(sh, repo+"@"+sbom.Digest), signature)
			sh.affix("discover", app+":v1", apart, "--children", "--require", rig.SBOM)
			equal(t, "references", sh.affix("discover", app+":v1", apart, "--artifact-type", rig.SBOM,
				"--format=go-template={{.reference}} {{(first .referrers).reference}}"), app+"@"+string(index.Digest)+" "+sbom.Reference)
			equal(t, "pulled", sh.affix("pull", app+":v1", apart, "--artifact-type", rig.SBOM, "-o", "-"), "new")
			sh.env = append(sh.env, "ORAS_CACHE="+sh.path("cache"))
			for range 2 {
				if from := sh.affix("pull", app+":v1", apart, "--artifact-type", rig.SBOM, "-o", "out", "--format=go-template={{(first .files).reference}}"); !strings.HasPrefix(from, repo+"@") {
					t.Fatal(from)
				}
			}
			equal(t, "writes to the vendor", vendor.Count("^(PUT|POST|PATCH|DELETE) "), 0)
			equal(t, "marks", strings.Count(sh.affix("repo", "tags", repo), ".apart"), 3)
			equal(t, "the user's tags", sh.affix("repo", "tags", repo, "--exclude-digest-tags"), "")
			sh.affix("repo", "check", repo)

			sh.try("discover", app+":v1", apart+":v1").exits(2, "without a tag")
			sh.try("discover", app+":v1", "--referrers-repo=", "--require", rig.SBOM).exits(2, "empty value")
			sh.try("repo", "prune", repo, "-f", "--subjects-repo=").exits(2, "empty value")
			sh.try("copy", app+":v1", repo+":v1", "--to-referrers-repo", repo).exits(2, "needs --recursive")
		})
	}
}

func TestAReferrersRepositoryHasItsOwnCredentials(t *testing.T) {
	t.Parallel()
	vendor, sh := far(t, rig.StartHosted)
	ours := rig.StartHosted(t, rig.Olareg())
	ours.SetRoundTrip(0)
	sh.write("ca.crt", slices.Concat(vendor.CA, ours.CA))
	(&rig.Seeder{T: t, Store: vendor.Repository("app")}).Put(rig.Artifact{Name: "app", Tag: "v1"})
	vendor.TokenService.SetHabits(rig.On("app.*push", rig.Refusal(http.StatusForbidden, "DENIED", "read only")))
	attach := []string{"attach", vendor.Host + "/app:v1", "--artifact-type=a/b", "-a", "k=v", trustFront, "-u", rig.User, "-p", rig.Password, "-H", "X-Secret: 1"}
	sh.affix(append(attach, "--referrers-repo", vendor.Host+"/attached")...)

	leak := rig.On("", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Header.Get("X-Secret") != "" {
			t.Errorf("%s has the header of another registry", r.URL)
		}
		next.ServeHTTP(w, r)
	})
	ours.SetHabits(leak)
	attach = append(attach, "--referrers-repo", ours.Host+"/attached")
	sh.try(attach...).exits(4, "no credentials were sent; run affix login "+ours.Host)
	sh.env = append(sh.env, rig.LogIn(t, t.TempDir(), vendor, ours)...)
	sh.affix(attach...)
	equal(t, "tokens asked for to push to the subject", vendor.TokenService.Count("app.*push"), 0)
}

func TestCopyPartsAndJoins(t *testing.T) {
	t.Parallel()
	for name, backend := range racingBackends() {
		t.Run(name, func(t *testing.T) {
			p, sh := rig.Start(t, backend), newShell(t)
			seeder := &rig.Seeder{T: t, Store: p.Repository("source")}
			index := seeder.Release("v1", 2, 1)
			cosign := seeder.Put(rig.Artifact{Name: "cosign", Tag: attachment.CosignTags(index.Children[0].Digest)[0]})
			source, images, repo := p.Host+"/source:v1", p.Host+"/images", p.Host+"/attached"
			want := sh.discover(source, "--children").digests()
			part := []string{"copy", "-r", source, images + ":v1", "--to-referrers-repo", repo, "--format=go-template={{.attachments}}"}
			equal(t, "attachments", sh.affix(part...), "7")
			equal(t, "tags of the images", sh.affix("repo", "tags", images), "v1")
			equal(t, "below the index", len(sh.discover(images+":v1", "--children").digests()), 2)
			sh.try("blob", "fetch", images+"@"+string(cosign.Layers[0].Digest), "--descriptor").exits(3, "")
			sh.try("resolve", repo+"@"+string(index.Children[0].Digest)).exits(3, "")
			sh.affix("repo", "check", images)
			sh.affix("repo", "check", repo)
			sh.try("repo", "prune", "-f", repo).exits(0, "--subjects-repo")
			sameSet(t, "parted", sh.discover(images+":v1", "--children", "--referrers-repo", repo).digests(), want...)
			p.SetHabits(readOnly)
			sh.affix(part...)

			p.SetHabits()
			sh.affix("copy", "-r", images+":v1", "--from-referrers-repo", repo, "--to-oci-layout", "joined:v1")
			sameSet(t, "joined", sh.discover("--oci-layout", "joined:v1", "--children").digests(), want...)
			sh.affix("repo", "check", "--oci-layout", "joined")
			sh.affix("copy", "-r", images+":v1", images+"2:v1", "--from-referrers-repo", repo, "--to-referrers-repo", repo+"2")
			sameSet(t, "still parted", sh.discover(images+"2:v1", "--children", "--referrers-repo", repo+"2").digests(), want...)

			// A backup keeps the marks, or what is restored would pass for orphans.
			sh.affix("backup", repo, "--include-referrers", "-o", "backup")
			sh.affix("restore", "--input", "backup", repo+"3")
			sh.affix("repo", "prune", "-f", repo+"3")
			sameSet(t, "restored", sh.discover(images+":v1", "--children", "--referrers-repo", repo+"3").digests(), want...)
		})
	}
}

func TestPruneHasToBeToldWhereSubjectsLive(t *testing.T) {
	t.Parallel()
	for name, backend := range racingBackends() {
		t.Run(name, func(t *testing.T) {
			p, sh := rig.Start(t, backend), newShell(t)
			one, two, repo := p.Host+"/one", p.Host+"/two", p.Host+"/attached"
			attach := func(image, date string) (subject, referrer string) {
				subject = sh.digest("push", image, "-a", "name="+image, "-a", longAgo)
				return subject, sh.digest("attach", image, "--artifact-type=a/b", "-a", date, "--referrers-repo", repo)
			}
			_, older := attach(one+":live", longAgo)
			_, newer := attach(one+":live", created+"2021-01-01T00:00:00Z")
			gone, orphan := attach(one+":gone", longAgo)
			other, ofOther := attach(two+":v1", longAgo)
			sh.affix("manifest", "delete", "-f", one+"@"+gone)
			left := func() []string {
				return slices.DeleteFunc([]string{older, newer, orphan, ofOther}, func(d string) bool { return sh.try("resolve", repo+"@"+d).code == 3 })
			}

			sh.try("repo", "prune", "-f", "--keep=1", repo).exits(0, "/one, .*/two stays.*--subjects-repo")
			sh.try("repo", "prune", "-f", repo, "--subjects-repo", p.Host+"/mistyped").exits(3, "mistyped")
			p.SetHabits(rig.On("/one/manifests/", rig.Refusal(http.StatusForbidden, "DENIED", "no")))
			sh.try("repo", "prune", "-f", repo, "--subjects-repo", one).exits(4, "look for the subjects")
			p.SetHabits(rig.On("/one/", func(w http.ResponseWriter, r *http.Request, next http.Handler) { readOnly(next).ServeHTTP(w, r) }))
			equal(t, "referrers", len(left()), 4)

			sh.affix("repo", "prune", "-f", repo, "--subjects-repo", one)
			sameSet(t, "without the orphan", left(), older, newer, ofOther)
			sh.affix("repo", "prune", "-f", "--keep=1", repo, "--subjects-repo", one, "--subjects-repo", two)
			sameSet(t, "after retention", left(), newer, ofOther)
			sh.affix("manifest", "delete", "-rf", repo+"@"+other)
			if tags := sh.affix("repo", "tags", repo); strings.Contains(tags, tagOf(gone)) || strings.Contains(tags, tagOf(other)) {
				t.Fatal(tags)
			}
			sh.affix("repo", "check", repo)
		})
	}
}
