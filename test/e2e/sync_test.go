//go:build unix

package e2e

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/test/rig"
)

// synced is the JSON of sync.
type synced struct {
	Tags, Untagged, Repositories []struct {
		Source, Target, Tag, Digest, Status, Error string
		Attachments                                int
	}
	Bytes int64
}

// statuses returns "tag=status" for each tag that is not unchanged.
func (s synced) statuses() string {
	var all []string
	for _, r := range s.Tags {
		if r.Status != "unchanged" {
			all = append(all, r.Tag+"="+r.Status)
		}
	}
	return strings.Join(all, " ")
}

func (sh *shell) sync(code int, args ...string) synced {
	sh.t.Helper()
	got := sh.try(append([]string{"sync", "--format=json"}, args...)...)
	got.exits(code, "")
	return decode[synced](sh.t, got.stdout)
}

// seedSigned stores that many tags, v0 and on, each with a signature.
func seedSigned(t *testing.T, s store.Store, count int) (signatures []*oci.Manifest) {
	seeder := &rig.Seeder{T: t, Store: s}
	for i := range count {
		image := seeder.Put(rig.Artifact{Name: fmt.Sprint("image ", i), Tag: fmt.Sprint("v", i)})
		signatures = append(signatures, seeder.Put(rig.Artifact{Name: fmt.Sprint("signature ", i), Type: rig.Signature, Subject: image}))
	}
	seeder.Commit()
	return signatures
}

func TestSyncScenarios(t *testing.T) {
	t.Parallel()
	stores := racingBackends()
	stores["layout"] = nil
	for fromName, fromBackend := range stores {
		for toName, toBackend := range stores {
			t.Run(fromName+" to "+toName, func(t *testing.T) {
				t.Parallel()
				sh, from, to := newShell(t), newPlace(t, fromBackend), newPlace(t, toBackend)
				if to.isLayout {
					to.name += "/new"
				}
				sh.files("file")
				child := sh.digest(from.args("push", "@", "file", "--artifact-platform", "linux/amd64")...)
				sh.affix(from.args("manifest", "index", "create", "@:v1,latest", child)...)
				sh.affix(from.args("attach", "@:v1", "--children", "--artifact-type", rig.SBOM, "file")...)
				sh.affix(from.args("push", "@:"+tagOf(child)+".sig", "file")...)
				// An image that only its signature tells of, and one under a mirror's tag.
				bare, mirrored := sh.digest(from.args("push", "@", "-a", "n=bare")...), sh.digest(from.args("push", "@", "-a", "n=mirrored")...)
				cosign := sh.digest(from.args("push", "@:"+tagOf(bare)+".sig", "-a", "n=cosign")...)
				sh.affix(from.args("tag", "@@"+mirrored, tagOf(mirrored))...)
				pair := slices.Concat([]string{from.name, to.name}, from.flags("from-"), to.flags("to-"))
				with := func(flags ...string) []string { return append(flags, pair...) }
				all := func(status string) string { return fmt.Sprintf("latest=%s %s=%[1]s v1=%[1]s", status, tagOf(mirrored)) }

				plan := sh.sync(6, with("--check")...)
				equal(t, "the plan", plan.statuses(), all("missing"))
				done := sh.sync(0, pair...)
				equal(t, "the first run", done.statuses(), all("copied"))
				equal(t, "the bytes of the plan", plan.Bytes, done.Bytes)
				sameSet(t, "tree", sh.discover(to.args("@:latest", "--children")...).digests(), sh.discover(from.args("@:v1", "--children")...).digests()...)
				sameSet(t, "of the untagged image", sh.discover(to.args("@@"+bare, "--children", "--require", "signature")...).digests(), cosign)
				equal(t, "the check", sh.sync(0, with("--check")...).statuses(), "")
				equal(t, "the second run", sh.sync(0, pair...).statuses(), "")

				sh.affix(from.args("attach", "@@"+child, "--artifact-type", "a/late", "file")...)
				equal(t, "after an attach", sh.sync(6, with("--check")...).statuses(), "latest=incomplete v1=incomplete")
				sh.affix(to.args("manifest", "index", "create", "@:latest,own")...) // zot moves the tag of an index only to an index
				own := sh.affix(to.args("resolve", "@:own")...)
				equal(t, "a dry run", sh.sync(0, with("--dry-run")...).statuses(), "latest=different v1=incomplete")
				equal(t, "with --no-clobber", sh.sync(0, with("--no-clobber")...).statuses(), "latest=kept v1=copied")
				equal(t, "the kept tag", sh.affix(to.args("resolve", "@:latest")...), own)
				equal(t, "without it", sh.sync(0, pair...).statuses(), "latest=copied")
				equal(t, "a tag of the target's own", sh.affix(to.args("resolve", "@:own")...), own)
				sh.affix(to.args("repo", "check", "@")...)
			})
		}
	}
}

func TestSyncChoosesTagsPlatformsAndAttachments(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	seeder := &rig.Seeder{T: t, Store: p.Repository("app")}
	seeder.Release("1.9.0", 1, 1)
	seeder.Release("v1.10.0", 3, 1)
	seeder.Put(rig.Artifact{Name: "chart", Tag: "chart"})
	seeder.Put(rig.Artifact{Name: "note", Type: "a/note", Subject: seeder.Release("1.28.0", 2, 1)})
	seeder.Commit()
	app, n := p.Host+"/app", 0
	mirror := func(flags ...string) (statuses, target string) {
		n++
		target = fmt.Sprint(p.Host, "/mirror", n)
		return sh.sync(0, append(flags, app, target)...).statuses(), target
	}
	got, _ := mirror("--semver", ">=1.10", "--exclude", `1\.28.*`)
	equal(t, "by version", got, "v1.10.0=copied")
	got, target := mirror("--newest", "2", "--exclude-referrers")
	equal(t, "the newest", got, "1.28.0=copied v1.10.0=copied")
	equal(t, "referrers", len(sh.discover(target+":1.28.0").Referrers), 0)
	_, target = mirror("--artifact-type", "sbom")
	equal(t, "an SBOM and its signature", len(sh.discover(target+":1.28.0").digests()), 2)
	got, target = mirror("--platform", "linux/arm64,linux/arm")
	equal(t, "by platform", got, "1.28.0=copied 1.9.0=skipped chart=copied v1.10.0=copied")
	equal(t, "two platforms, each with a signed SBOM", len(sh.discover(target+":v1.10.0", "--children").digests()), 6)
	sh.sync(0, app, target, "--platform", "linux/arm64,linux/arm", "--check")
	for _, wrong := range [][]string{{app + ":v1", target}, {app, app}, {app + "/*", target}, {app, target, "--include", "("}, {app, target, "--shard", "4/3"}, {app, target, "--semver="}} {
		sh.try(append([]string{"sync"}, wrong...)...).exits(2, "")
	}
}

func TestSyncGoesOnPastAFailure(t *testing.T) {
	t.Parallel()
	from, to, sh := rig.Start(t, rig.Olareg()), rig.Start(t, rig.Olareg(rig.NoAPI)), newShell(t)
	signatures := seedSigned(t, from.Repository("app"), 4)
	from.SetHabits(rig.On(string(signatures[1].Layers[0].Digest), rig.Refusal(http.StatusNotFound, "BLOB_UNKNOWN", "lost")))
	to.SetHabits(rig.On("^PUT .*/manifests/v2", rig.Refusal(http.StatusPreconditionFailed, "PRECONDITION", "immutable")))
	pair := []string{from.Host + "/app", to.Host + "/app"}
	got := sh.try(append([]string{"sync"}, pair...)...)
	got.exits(1, "2 failed.*app:v1 to .*lost.*app:v2 to .*immutable")
	if !strings.Contains(got.stdout, "4 tags: 2 copied, 2 failed") {
		t.Fatal(got.stdout)
	}
	equal(t, "no tag without its signature", sh.affix("repo", "tags", pair[1], "--exclude-digest-tags"), "v0\nv3")

	from.SetHabits()
	to.SetHabits()
	equal(t, "the rest", sh.sync(0, pair...).statuses(), "v1=copied v2=copied")
	equal(t, "nothing fetched but the two blobs of v1", from.Count("^GET .*/blobs/") <= 2, true)
	from.SetHabits()
	to.SetHabits()
	sh.sync(0, pair...)
	equal(t, "reads of a repeat", from.Count(manifestGETs)+to.Count(manifestGETs+"(v|sha256:)"), 0)
}

func TestSyncOfManyRepositories(t *testing.T) {
	t.Parallel()
	catalog := rig.On("/v2/_catalog", rig.Answer(http.StatusOK, "application/json", `{"repositories":["other","team/../x","team/a","team/deep/b","team/gone","teamwork"]}`))
	from, to, sh := rig.Start(t, rig.Olareg(), catalog, rig.On("/team/gone/", rig.Refusal(http.StatusForbidden, "DENIED", "no"))), rig.Start(t, rig.Olareg()), newShell(t)
	sh.write("shared", rig.Noise(4, mib))
	for _, name := range []string{"other", "team/a", "team/deep/b", "teamwork"} {
		sh.affix("push", from.Host+"/"+name+":1.1,1.10,2.0", "shared")
	}
	got := sh.sync(4, from.Host+"/team/*", to.Host+"/mirror/*")
	equal(t, "tags", len(got.Tags), 6)
	equal(t, "the one that failed", got.Repositories[0].Source, from.Host+"/team/gone")
	atMost(t, "what was uploaded", to.Up.Load(), 1.2, mib)
	sh.affix("pull", to.Host+"/mirror/deep/b:2.0", "-o", "out")

	config := fmt.Sprintf(`# Mirrors
defaults:
  include: 1.10
  no-clobber: yes
pairs:
  - source: %[1]s/other
    target: %[2]s/one
  - {source: %[1]s/teamwork, target: saved, to-oci-layout: true, include: [], newest: 1}
`, from.Host, to.Host)
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(config, "\n", "\r\n"))
	rig.Must(t, err)
	for _, saved := range []string{config, "\ufeff" + config, utf16} {
		sh.write("sync.yaml", []byte(saved))
		equal(t, "the plan", sh.sync(0, "--config", "sync.yaml", "--dry-run").statuses(), "1.10=missing 2.0=missing")
	}
	equal(t, "a flag over a default", sh.sync(0, "--config", "sync.yaml", "--include", "1.1").statuses(), "1.1=copied 2.0=copied")
	for wrong, want := range map[string]string{
		strings.Replace(config, "no-clobber", "noclobber", 1):     `line 4: the key "noclobber" is not one of`,
		strings.Replace(config, "newest: 1", "newest: x", 1):      `line 8: newest is "x"`,
		strings.Replace(config, "    target", "    #", 1):         "line 6: a pair needs a source and a target",
		strings.Replace(config, "include: 1.10", "include:", 1):   "line 3: include needs text",
		strings.Replace(config, "  include", "\tinclude", 1):      "line 3 is indented with a tab",
		strings.Replace(config, "include: ", "include:\u00a0", 1): "line 3 has a no-break space",
		"```yaml\n" + config:      "line 1 is a Markdown fence",
		config + "pairs: []\n":    "line 9: the key pairs is given twice",
		config + "---\n" + config: "second document",
	} {
		sh.write("sync.yaml", []byte(wrong))
		sh.try("sync", "--config", "sync.yaml").exits(2, want)
	}
	sh.write("sync.yaml", []byte(config+"  - {source: 127.0.0.1:1/x, target: 127.0.0.1:1/y}\n"))
	sh.try("sync", "--config", "sync.yaml", "--from-username", "u", "--from-password", "p").exits(2, "would go to 2 registries")
}

func TestShardsAtOnceGiveWhatOneDoes(t *testing.T) {
	t.Parallel()
	from, sh := rig.Start(t, rig.Olareg(rig.NoAPI)), newShell(t)
	seedSigned(t, from.Repository("app"), 12)
	seeder := &rig.Seeder{T: t, Store: from.Repository("app")}
	seeder.Release("multi", 2, 1)
	seeder.Put(rig.Artifact{Name: "of an untagged image", Subject: seeder.Put(rig.Artifact{Name: "untagged"})})
	seeder.Commit()
	for _, to := range []place{newPlace(t, rig.Olareg(rig.NoAPI)), newPlace(t, nil)} {
		pair := append([]string{from.Host + "/app", to.name}, to.flags("to-")...)
		var lines [][]string
		for i := range 3 {
			lines = append(lines, append([]string{"sync", "--format=json", "--shard", fmt.Sprint(i, "/3")}, pair...))
		}
		var done []string
		for _, printed := range together(t, lines) {
			share := decode[synced](t, printed)
			for _, r := range append(share.Tags, share.Untagged...) {
				done = append(done, cmp.Or(r.Tag, "untagged"))
			}
			equal(t, "a share has something, and not all", len(share.Tags) > 0 && len(share.Tags) < 13, true)
		}
		sameSet(t, "what was done", done, append(strings.Fields(sh.affix("repo", "tags", from.Host+"/app", "--exclude-digest-tags")), "untagged")...)
		sh.sync(0, append(pair, "--check")...)
	}
}

func TestSyncKeepsItsProgressWhenKilled(t *testing.T) {
	t.Parallel()
	from, sh := rig.Start(t, rig.Olareg()), newShell(t)
	signatures := seedSigned(t, from.Repository("app"), 140)
	reached := make(chan struct{})
	// v99 sorts last, and so is in the second batch.
	from.SetHabits(rig.On("^GET .*"+string(signatures[99].Digest), func(_ http.ResponseWriter, r *http.Request, _ http.Handler) {
		close(reached)
		<-r.Context().Done()
	}))
	pair := []string{from.Host + "/app", "--to-oci-layout", "mirror"}
	cmd := sh.command("affix", append([]string{"sync"}, pair...)...)
	wait := sh.start(cmd)
	<-reached
	rig.Must(t, cmd.Process.Kill())
	wait()
	from.SetHabits()
	// Requests of the killed process may still arrive, so the second run has a proxy of its own.
	again := rig.Start(t, from.Behind)
	pair[0] = again.Host + "/app"
	equal(t, "tags left to do", strings.Count(sh.sync(0, pair...).statuses(), "=copied"), 12)
	equal(t, "manifests read", again.Count(manifestGETs), 24)
}

func TestSyncShowsOneBarOnATerminal(t *testing.T) {
	t.Parallel()
	from, sh := rig.Start(t, rig.Olareg()), newShell(t)
	signatures := seedSigned(t, from.Repository("app"), 3)
	seen := make(chan struct{})
	from.SetHabits(rig.On(string(signatures[0].Layers[0].Digest), func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		<-seen
		next.ServeHTTP(w, r)
	}))
	term := sh.inTerminal(70, "sync", from.Host+"/app", "--to-oci-layout", "mirror")
	term.await(0, `0/3 tags.*█*░+.* \d+ B +\w+ left`)
	close(seen)
	term.await(0, "3 tags: 3 copied")
	term.finish(0)
}

func TestSyncWithReferrersInAnotherRepository(t *testing.T) {
	t.Parallel()
	host, sh := rig.Start(t, rig.Olareg()).Host, newShell(t)
	image := sh.digest("push", host+"/vendor:v1")
	scan := sh.digest("attach", host+"/vendor:v1", "--referrers-repo", host+"/ours", "--artifact-type", "a/scan", "-a", created+"2020-01-01T00:00:00Z")
	sh.sync(0, host+"/vendor", host+"/joined", "--from-referrers-repo", host+"/ours")
	sameSet(t, "joined", sh.discover(host+"/joined:v1").digests(), scan)
	sh.sync(0, host+"/joined", host+"/images", "--to-referrers-repo", host+"/parted")
	sameSet(t, "beside the image", sh.discover(host+"/images:v1").digests())
	sh.sync(0, host+"/parted", host+"/mirror")
	sh.affix("repo", "prune", "-f", host+"/mirror")
	sameSet(t, "in a mirror of the attachments", sh.discover(host+"/mirror@"+image).digests(), scan)
}

func TestSyncSettlesUnderImmutableTags(t *testing.T) {
	t.Parallel()
	from, sh := rig.Start(t, rig.Olareg()), newShell(t)
	to := rig.Start(t, rig.Olareg(rig.NoAPI), rig.Immutable(rig.Refusal(http.StatusPreconditionFailed, "PRECONDITION", "immutable")))
	seedSigned(t, from.Repository("app"), 2)
	app, mirror := from.Host+"/app", to.Host+"/app"
	sh.sync(0, app, mirror, tagReferrers)
	sh.affix("attach", app+":v1", "--artifact-type", "a/late", "-a", "a=b")
	equal(t, "before", sh.sync(6, app, mirror, tagReferrers, "--check").statuses(), "v1=incomplete")
	equal(t, "a late attachment", sh.sync(0, app, mirror, tagReferrers).statuses(), "v1=copied")
	equal(t, "a repeat", sh.sync(0, app, mirror, tagReferrers).statuses(), "")
	equal(t, "the check", sh.sync(0, app, mirror, tagReferrers, "--check").statuses(), "")
	equal(t, "for other clients", sh.sync(6, app, mirror, "--check").statuses(), "v1=incomplete")
}

func TestImagesThatShareATagGoToARegistryOneByOne(t *testing.T) {
	t.Parallel()
	const web, hint = "docker.io/library/web:latest", "Hint: .*affix copy -r --from-oci-layout-path PATH NAME REGISTRY"
	l, app := savedLayout{newShell(t), "saved"}, rig.Start(t, rig.Olareg()).Host+"/app"
	l.list(l.manifest("web", nil, refName, "latest", wholeName, web), l.manifest("db", nil, refName, "latest", wholeName, "r.example/db:latest"))
	l.sh.try("sync", "--from-oci-layout", "saved", app).exits(2, web+".*"+hint)
	l.sh.try("restore", "--input", "saved", app).exits(2, web+".*"+hint)
	l.sh.try("restore", "--input", "saved", app+":latest").exits(2, web+".*"+hint)
	l.sh.affix("copy", "-r", "--from-oci-layout-path", "saved", web, app+":web")
}
