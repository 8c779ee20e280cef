//go:build unix

package e2e

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/test/rig"
)

func TestReferrersFromBeforeTheAPIComeAlong(t *testing.T) {
	t.Parallel()
	for name, tags := range map[string]int{"few tags": 0, "more than a page of tags": 1001} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, sh := rig.Start(t, rig.Olareg(rig.NoAPI)), newShell(t)
			signature := seedSigned(t, p.Repository("app"), 1)[0]
			image, err := p.Repository("app").Manifest(t.Context(), "v0")
			rig.Must(t, err)
			repo := p.Repository("app")
			for i := range tags {
				rig.Must(t, repo.PutManifest(t.Context(), image, fmt.Sprint("a", i)))
			}
			p.SetHabits(rig.On("/app/referrers/", rig.Answer(http.StatusOK, "application/vnd.oci.image.index.v1+json", `{"manifests":[]}`)))
			sh.affix("copy", "-r", p.Host+"/app:v0", "--to-oci-layout", "copied:v0")
			sh.sync(0, p.Host+"/app", "--to-oci-layout", "synced", "--include", "v0")
			for _, layout := range []string{"copied:v0", "synced:v0"} {
				sameSet(t, layout, sh.discover("--oci-layout", layout).digests(), string(signature.Digest))
			}
			if tags == 0 {
				got := sh.try("repo", "check", p.Host+"/app")
				got.exits(6, "")
				equal(t, "unlisted", strings.Count(got.stdout, "unlisted-referrer "+string(signature.Digest)), 1)
			}
		})
	}
}

func TestAReferrersTagThatGivesTheSubjectIsWarnedOf(t *testing.T) {
	t.Parallel()
	p, sh := rig.ReferrersProfiles["tag-gives-subject"].Start(t), newShell(t)
	sh.affix("push", p.Host+"/app:v1")
	sh.affix("push", p.Host+"/app:v2", "-a", "k=v")
	for _, command := range [][]string{{"copy", "-r", p.Host + "/app:v1", "--to-oci-layout", "out:v1"}, {"sync", p.Host + "/app", "--to-oci-layout", "out"}} {
		got := sh.try(command...)
		got.exits(0, "Warning: attachments cannot be listed")
		equal(t, "warnings", strings.Count(got.stderr, "Warning"), 1)
	}
}

func TestTheSourceAsTheReferrersRepositoryGetsMarks(t *testing.T) {
	t.Parallel()
	host, sh := rig.Start(t, rig.Olareg(rig.NoAPI)).Host, newShell(t)
	sh.affix("push", host+"/staging:v1")
	sbom := sh.digest("attach", host+"/staging:v1", "--artifact-type", rig.SBOM, "-a", created+"2020-01-01T00:00:00Z")
	sh.affix("copy", "-r", host+"/staging:v1", host+"/release:v1", "--to-referrers-repo", host+"/staging")
	sh.affix("manifest", "delete", "-f", host+"/staging:v1")
	sh.affix("repo", "prune", "-f", host+"/staging")
	sameSet(t, "attached", sh.discover(host+"/release:v1", "--referrers-repo", host+"/staging").digests(), sbom)
}

func TestAMirrorOfAReferrersRepositoryIsNotPrunedByItsOrigin(t *testing.T) {
	t.Parallel()
	host, sh := rig.Start(t, rig.Olareg(rig.NoAPI)).Host, newShell(t)
	sh.affix("push", host+"/app:v1")
	sh.affix("push", host+"/app:other", "-a", "k=v")
	sbom := sh.digest("attach", host+"/app:v1", "--referrers-repo", host+"/sigs", "--artifact-type", rig.SBOM, "-a", created+"2020-01-01T00:00:00Z")
	sh.sync(0, host+"/app", host+"/mirror/app")
	sh.sync(0, host+"/sigs", host+"/mirror/sigs")
	sh.affix("manifest", "delete", "-f", host+"/app:v1")

	sh.try("repo", "prune", "-f", host+"/mirror/sigs", "--subjects-repo", host+"/app").exits(0, "a mirror of .*/app stays")
	sh.affix("repo", "prune", "-f", host+"/mirror/sigs", "--subjects-repo", host+"/mirror/app")
	sameSet(t, "attached", sh.discover(host+"/mirror/app:v1", "--referrers-repo", host+"/mirror/sigs").digests(), sbom)

	sh.affix("manifest", "delete", "-f", host+"/mirror/app:v1")
	sh.affix("repo", "prune", "-f", host+"/mirror/sigs", "--subjects-repo", host+"/mirror/app")
	equal(t, "tags left", sh.affix("repo", "tags", host+"/mirror/sigs"), "")
}

func TestACheckOverNothingFails(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Permissive(true)), newShell(t)
	(&rig.Seeder{T: t, Store: p.Repository("team/app")}).Release("v1", 1, 1)
	(&rig.Seeder{T: t, Store: p.Repository("team/db")}).Release("15", 1, 0)
	app := []string{p.Host + "/team/app", "--to-oci-layout", "mirror"}
	all := []string{p.Host + "/team/*", "--to-oci-layout", "all/*"}
	for _, pair := range [][]string{app, all} {
		for _, nothing := range [][]string{{"--include=v*"}, {"--semver=>99"}, {"--exclude=.*"}, {"--platform=windows/arm"}, {"--include=v*", "--shard=1/2"}} {
			sh.try(slices.Concat([]string{"sync", "--check"}, pair, nothing)...).exits(6, "nothing to check")
			sh.try(slices.Concat([]string{"sync", "--dry-run"}, pair, nothing)...).exits(0, "Warning: no tag of")
		}
		// One of the shares is empty, and so is one of the repositories.
		sh.sync(0, append(pair, "--include=v1")...)
		for _, shard := range []string{"1/2", "2/2"} {
			sh.sync(0, append(pair, "--include=v1", "--check", "--shard", shard)...)
		}
	}
}

func TestACheckNoticesALostPlatform(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{"--force=false", "--exclude-referrers", "--to-referrers-repo=HOST/sigs"} {
		p, sh := rig.Start(t, rig.Olareg()), newShell(t)
		index := (&rig.Seeder{T: t, Store: p.Repository("app")}).Release("v1", 2, 1)
		pair := []string{p.Host + "/app", p.Host + "/mirror", strings.Replace(flag, "HOST", p.Host, 1)}
		sh.sync(0, pair...)
		platform := p.Host + "/mirror@" + string(index.Children[0].Digest)
		sh.affix("manifest", "delete", "-f", platform)
		equal(t, "check with "+flag, sh.sync(6, append(pair, "--check")...).statuses(), "v1=incomplete")
		sh.sync(0, pair...)
		sh.affix("resolve", platform)
		sh.sync(0, append(pair, "--check")...)
	}
}

func TestABackupThatHasLostAReferrer(t *testing.T) {
	t.Parallel()
	for _, convention := range []layout.Convention{layout.ByEntry, layout.ByTag, layout.ByAnnotation} {
		for damage, content := range map[string]string{"removed": "", "cut": "{", "overwritten": "?"} {
			t.Run(string(convention)+" "+damage, func(t *testing.T) {
				t.Parallel()
				host, sh := rig.Start(t, rig.Olareg()).Host, newShell(t)
				lost := seedSigned(t, rig.Layout(t, sh.path("saved"), convention), 2)[0]
				file := "saved/blobs/sha256/" + lost.Digest.Encoded()
				rig.Must(t, os.Remove(sh.path(file)))
				if damage == "overwritten" {
					content = strings.Repeat(content, int(lost.Size))
				}
				if content != "" {
					sh.write(file, []byte(content))
				}
				sh.try("restore", host+"/app:v0", "--input", "saved").exits(3, "Error: .*"+string(lost.Digest))
				sh.affix("resolve", host+"/app:v0")
				sh.affix("restore", host+"/app:v0", "--input", "saved", "--exclude-referrers")
				if convention != layout.ByEntry { // a listing tells whose it was
					sh.affix("restore", host+"/app:v1", "--input", "saved")
				}
				if damage != "overwritten" {
					sh.try("copy", "-r", "--from-oci-layout", "saved:v0", host+"/copy:v0").exits(0, "Warning: .*"+string(lost.Digest))
				}
			})
		}
	}
}

func TestTheTagOfAChildIsPutBeforeThatOfItsIndex(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	s := sh.seedLayout("saved")
	s.Index("a-index", s.Put(rig.Artifact{Name: "amd64", Tag: "child-amd64"}), s.Put(rig.Artifact{Name: "arm64", Tag: "child-arm64"}))
	s.Commit()
	// distribution 2.8 can miss a child while that is being put again.
	var done atomic.Int64
	p.SetHabits(rig.On("^PUT .*/manifests/child-", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		time.Sleep(50 * time.Millisecond)
		done.Add(1)
		next.ServeHTTP(w, r)
	}), rig.On("^PUT .*/manifests/a-index", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if done.Load() < 2 {
			t.Error("the index is tagged before its children")
		}
		next.ServeHTTP(w, r)
	}))
	sh.affix("restore", p.Host+"/app", "--input", "saved")
}

func TestADryRunLooksAtTheReferrersRepositoryOfANewLayout(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	seedSigned(t, p.Repository("app"), 1)
	sigs := rig.Start(t, rig.Olareg()).Host + "/sigs"
	pair := func(dir string, flags ...string) []string {
		return append([]string{p.Host + "/app", "--to-oci-layout", dir, "--to-referrers-repo", sigs}, flags...)
	}
	// The second layout finds the signature in place.
	for _, dir := range []string{"first", "second"} {
		planned := sh.sync(0, pair(dir, "--dry-run")...)
		sh.exec("test", "!", "-e", dir).ok()
		equal(t, "bytes for "+dir, planned.Bytes, sh.sync(0, pair(dir)...).Bytes)
	}
}

func TestACopyAmongManyTagsSaysWhatItDoesNotLookFor(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Permissive(true)), newShell(t)
	seeder := &rig.Seeder{T: t, Store: p.Repository("app")}
	image := seeder.Put(rig.Artifact{Name: "image", Tag: "v1"})
	sh.try("copy", "-r", p.Host+"/app:v1", p.Host+"/few").exits(0, "^$")
	for i := range 1000 {
		seeder.Manifest(image, fmt.Sprint("build-", i))
	}
	sh.try("copy", "-r", p.Host+"/app:v1", p.Host+"/many").exits(0, "cosign tags with a prefix stay behind")
	sh.try("backup", "--include-referrers", p.Host+"/app:v1", "-o", "many").exits(0, "cosign tags with a prefix stay behind")
	sh.try("copy", p.Host+"/app:v1", p.Host+"/plain").exits(0, "^$")
}
