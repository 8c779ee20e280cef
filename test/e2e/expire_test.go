//go:build unix

package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

var firstBuild = time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)

// seedBuilds stores the tags pr-0 and up, oldest first. Each is an index of one signed platform.
func seedBuilds(seeder *rig.Seeder, count int) (platforms []*oci.Manifest) {
	for i := range count {
		platform := seeder.Put(rig.Artifact{Name: fmt.Sprint("build ", i), Created: firstBuild.AddDate(0, 0, i)})
		seeder.Index(fmt.Sprint("pr-", i), platform)
		seeder.Put(rig.Artifact{Name: fmt.Sprint("signature ", i), Type: rig.Signature, Subject: platform})
		platforms = append(platforms, platform)
	}
	seeder.Commit()
	return platforms
}

func (sh *shell) userTags(args ...string) string {
	sh.t.Helper()
	return strings.Join(strings.Fields(sh.affix(append([]string{"repo", "tags", "--exclude-digest-tags"}, args...)...)), " ")
}

func TestExpireFreesTheBytesThatItPlans(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	seeder, at := layoutSeeder(t)
	seedBuilds(seeder, 3)
	finish(seeder)
	stored := func() int {
		return decode[int](t, sh.exec("sh", "-c", `cat "$0"/blobs/sha256/* | wc -c`, at.name).ok())
	}
	before := stored()
	result := decode[struct{ Bytes int }](t, sh.affix(at.args("repo", "expire", "@", "--include=.*", "--keep=1", "-f", "--format=json")...))
	equal(t, "tags", sh.userTags(at.args("@")...), "pr-2")
	equal(t, "bytes", result.Bytes, before-stored())
	sh.affix(at.args("repo", "check", "@")...)
}

func TestExpireLooksAgainAfterThePrompt(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	app := p.Host + "/app"
	platforms := seedBuilds(&rig.Seeder{T: t, Store: p.Repository("app")}, 4)
	cmd := sh.command("affix", "repo", "expire", app, "--include=pr-.*", "--older-than=30d")
	answer, err := cmd.StdinPipe()
	rig.Must(t, err)
	prompt, err := cmd.StdoutPipe()
	rig.Must(t, err)
	rig.Must(t, cmd.Start())
	_, err = bufio.NewReader(prompt).ReadString(']')
	rig.Must(t, err)

	sh.affix("manifest", "index", "create", app+":pr-0,pr-9", string(platforms[0].Digest), "-a", "moved=yes")
	sh.affix("tag", app+":pr-1", "release")
	_, err = io.WriteString(answer, "y\n")
	rig.Must(t, err)
	rig.Must(t, cmd.Wait())
	equal(t, "tags", sh.userTags(app), "pr-0 pr-9 release")
	sh.affix("discover", app+":release", "--children", "--platform=linux/amd64", "--require", rig.Signature)
}

func TestExpireSparesWhatIsTaggedWhileItReads(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	app := p.Host + "/app"
	seedBuilds(&rig.Seeder{T: t, Store: p.Repository("app")}, 2)
	direct := rig.Start(t, p.Behind)
	promote := sync.OnceFunc(func() { sh.try("tag", direct.Host+"/app:pr-0", "release") })
	p.SetHabits(rig.On("^GET .*/referrers/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		promote()
		next.ServeHTTP(w, r)
	}))
	sh.affix("repo", "expire", app, "--include=pr-.*", "--keep=0", "-f")
	equal(t, "tags", sh.userTags(app), "release")
	sh.affix("repo", "check", app)
}

func TestExpireWhateverTheRegistryDoes(t *testing.T) {
	t.Parallel()
	for name, profile := range rig.DeleteProfiles {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, sh := profile.Start(t), newShell(t)
			app := p.Host + "/app"
			platforms := seedBuilds(&rig.Seeder{T: t, Store: p.Repository("app")}, 4)
			sh.affix("tag", app+":pr-0", "release")
			before := sh.userTags(app)
			got := sh.try("repo", "expire", app, "--include=pr-.*", "--keep=1", "-f")
			if name == "no-delete" || name == "tagged-403" {
				got.exits(5, "")
				equal(t, "errors", strings.Count(got.stderr, "DELETE"), 1)
				equal(t, "tags", sh.userTags(app), before)
				return
			}
			got.ok()
			equal(t, "tags", sh.userTags(app), "pr-3 release")
			sh.try("resolve", app+"@"+string(platforms[1].Digest)).exits(3, "")
			equal(t, "what the release has", len(sh.discover(app+":release", "--children").digests()), 2)
			sh.affix("repo", "check", app)
		})
	}
}

// This registry has a catalog, and lets a tag outlast its manifest.
func TestExpireInANamespace(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Permissive(true)), newShell(t)
	for _, name := range []string{"team/a", "team/b", "team/broken", "team-c"} {
		seedBuilds(&rig.Seeder{T: t, Store: p.Repository(name)}, 3)
	}
	args := []string{"repo", "expire", p.Host + "/team/*", "--include=.*", "--keep=1", "--keep-list=in-use", "-f"}
	sh.write("in-use", []byte("registry.example/team/b:pr-0"))
	p.SetHabits(rig.DeleteProfiles["no-delete"].Habit())
	refused := sh.try(args...)
	refused.exits(5, "does not allow deletes")
	equal(t, "errors", strings.Count(refused.stderr, "DELETE"), 1)
	equal(t, "writes", p.Count("^PUT"), 0)

	p.SetHabits(rig.On("/team/broken/", rig.Refusal(http.StatusForbidden, "DENIED", "no access")))
	sh.try(args...).exits(4, "team/broken")
	for name, want := range map[string]string{"team/a": "pr-2", "team/b": "pr-0 pr-2", "team-c": "pr-0 pr-1 pr-2"} {
		equal(t, "tags of "+name, sh.userTags(p.Host+"/"+name), want)
	}
}

func TestExpireKeepsWhatAnUntaggedIndexNeeds(t *testing.T) {
	t.Parallel()
	p, sh := rig.DeleteProfiles["listed-409"].Start(t), newShell(t)
	app, seeder := p.Host+"/app", &rig.Seeder{T: t, Store: p.Repository("app")}
	platforms := seedBuilds(seeder, 2)
	seeder.Index("", platforms[0], platforms[0])
	sh.affix("tag", app+"@"+string(platforms[0].Digest), "pr-amd64")
	sh.try("repo", "expire", app, "--include=pr-.*", "--keep=0", "-f").exits(0, string(platforms[0].Digest)+" stays")
	equal(t, "tags", sh.userTags(app), "")
	equal(t, "its attachments", len(sh.discover(app+"@"+string(platforms[0].Digest)).digests()), 1)
	sh.try("resolve", app+"@"+string(platforms[1].Digest)).exits(3, "")
}

func TestExpireTakesRequestsInProportion(t *testing.T) {
	t.Parallel()
	for name, backend := range map[string]rig.Backend{"api": rig.Olareg(), "tags": rig.Olareg(rig.NoAPI)} {
		t.Run(name, func(t *testing.T) {
			const tags = 60
			p, sh := rig.Start(t, backend), newShell(t)
			seedBuilds(&rig.Seeder{T: t, Store: p.Repository("app")}, tags)
			p.SetHabits()
			sh.affix("repo", "expire", p.Host+"/app", "--include=.*", fmt.Sprint("--keep=", tags/2), "-f")
			const looks = 2*tags + 8*34 // twice at all tags, and before each step at the list and at 32 tags
			if requests := p.Count(""); requests > 14*tags+looks {
				t.Errorf("%d requests for %d tags", requests, tags)
			}
			equal(t, "manifests read by digest", p.Count("^GET .*/manifests/sha256:"), 3*tags)
		})
	}
}

func TestASupersededListingDoesNotBlockAnExpiry(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"listed-405", "listed-409", "listed-412"} {
		p, sh := rig.DeleteProfiles[name].Start(t), newShell(t)
		app, seeder := p.Host+"/app", &rig.Seeder{T: t, Store: p.Repository("app")}
		image := seeder.Put(rig.Artifact{Name: "image", Tag: "pr-1", Created: firstBuild})
		first := seeder.Put(rig.Artifact{Name: "first", Subject: image})
		superseded, err := oci.Encode(oci.NewIndex([]oci.Descriptor{first.Entry()}))
		rig.Must(t, err)
		seeder.Manifest(superseded, "")
		second := seeder.Put(rig.Artifact{Name: "second", Subject: image})
		seeder.Commit()
		sh.try(append(expireBuilds, app)...).exits(0, "Warning: "+string(first.Digest)+" stays")
		for _, gone := range []*oci.Manifest{image, second} {
			sh.try("resolve", app+"@"+string(gone.Digest)).exits(3, "not found")
		}
		sh.affix(append(expireBuilds, app)...)
		// It is still listed, so a prune finds it once the registry has collected that index.
		sh.affix("manifest", "delete", "-f", app+"@"+string(superseded.Digest))
		sh.affix("repo", "prune", "-f", app)
		sh.try("resolve", app+"@"+string(first.Digest)).exits(3, "not found")
	}
}
