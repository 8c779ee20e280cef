//go:build unix

package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/test/rig"
)

const (
	created       = "org.opencontainers.image.created="
	bundleType    = "application/vnd.dev.sigstore.bundle.v0.3+json"
	bundleMeaning = "dev.sigstore.bundle.predicateType="
)

func TestUntagKeepsTheManifestWhateverTheRegistryDoes(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"moved-tag-drops", "lost-tag-drops", "only-moves-and-drops", "no-tag-deletes", "tag-takes-manifest", "subject-takes-referrers"} {
		t.Run(name, func(t *testing.T) {
			p, sh := rig.DeleteProfiles[name].Start(t), newShell(t)
			app := p.Host + "/app"
			child := sh.digest("push", app+":amd64,second", "--artifact-platform", "linux/amd64")
			sh.affix("manifest", "index", "create", app+":v1", "amd64")
			signature := sh.digest("attach", app+":amd64", "--artifact-type", rig.Signature, "-a", "k=v")
			before := p.Count("^PUT .*/manifests/amd64")

			sh.affix("tag", "--delete", app+":amd64")
			equal(t, "the other tag", sh.affix("resolve", app+":second"), child)
			sh.affix("tag", "--delete", app+":second")
			equal(t, "tags", sh.affix("repo", "tags", app, "--exclude-digest-tags"), "v1")
			sameSet(t, "tree", sh.discover(app+":v1", "--children").digests(), child, signature)
			sh.affix("repo", "check", app)
			needsThrowaway := name == "no-tag-deletes" || name == "only-moves-and-drops"
			equal(t, "the tag named something else", p.Count("^PUT .*/manifests/amd64") > before, needsThrowaway)
		})
	}
}

func TestWhatCannotBePutBackIsAnError(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	pushed := sh.digest("push", p.Host+"/app:v1,v2")
	p.SetHabits(rig.TagTakesManifest, rig.On("^PUT", rig.Refusal(http.StatusForbidden, "DENIED", "read only")))
	sh.try("tag", "--delete", p.Host+"/app:v1").exits(1, pushed+` \(v2\) is gone, and it could not be put back`)
}

func TestARefusedRootKeepsWhatIsAttached(t *testing.T) {
	t.Parallel()
	for name, backend := range racingBackends() {
		t.Run(name, func(t *testing.T) {
			p, sh := rig.Start(t, backend), newShell(t)
			seeder := &rig.Seeder{T: t, Store: p.Repository("app")}
			root := seeder.Release("v1", 1, 2)
			seeder.Put(rig.Artifact{Name: "cosign", Tag: attachment.CosignTags(root.Digest)[0]})
			app := p.Host + "/app"
			want, listed := sh.discover(app+":v1").digests(), listReferrers(sh, app+":v1")
			p.SetHabits(rig.On("^DELETE .*"+string(root.Digest), rig.Refusal(http.StatusPreconditionFailed, "PRECONDITION", "the tag is immutable")))
			sh.try("manifest", "delete", "-rf", app+":v1").exits(5, "has been put back .5 in all.*immutable")
			sameSet(t, "tree", sh.discover(app+":v1").digests(), want...)
			sameSet(t, "listed", listReferrers(sh, app+":v1"), listed...)
			sh.affix("repo", "check", app)
		})
	}
}

func TestARecursiveDeleteKeepsWhatIsHeld(t *testing.T) {
	t.Parallel()
	cascading := func(t rig.T) http.Handler { return rig.SubjectTakesReferrers(rig.Olareg()(t)) }
	for name, backend := range map[string]rig.Backend{"tags": rig.Olareg(rig.NoAPI), "cascading": cascading, "layout": nil} {
		t.Run(name, func(t *testing.T) {
			sh, at := newShell(t), newPlace(t, backend)
			root := sh.digest(at.args("push", "@:v1")...)
			attach := func(subject, n string) string {
				return sh.digest(at.args("attach", "@@"+subject, "--artifact-type", "a/b", "-a", "n="+n)...)
			}
			audit, bundled, plain := attach(root, "audit"), attach(root, "bundled"), attach(root, "plain")
			signature := attach(audit, "signature")
			sh.affix(at.args("tag", "@@"+audit, "audit")...)
			sh.affix(at.args("manifest", "index", "create", "@:bundle", bundled)...)

			plan := decode[struct{ Kept []struct{ Digest string } }](t, sh.affix(at.args("manifest", "delete", "-r", "--dry-run", "--format=json", "@:v1")...))
			equal(t, "kept", len(plan.Kept), 2)
			if out := sh.affix(at.args("manifest", "delete", "-rf", "@:v1")...); !strings.Contains(out, audit+": it has the tag audit") {
				t.Fatal(out)
			}
			sh.try(at.args("resolve", "@@"+plain)...).exits(3, "")
			equal(t, "the tag", sh.affix(at.args("resolve", "@:audit")...), audit)
			sameSet(t, "what is left", sh.discover(at.args("@@"+root)...).digests(), audit, bundled, signature)
		})
	}
}

func (sh *shell) loseBlob(layout, digest string) {
	rig.Must(sh.t, os.Remove(filepath.Join(layout, "blobs", strings.Replace(digest, ":", "/", 1))))
}

func TestWhatIsMissingProvesNothing(t *testing.T) {
	t.Parallel()
	sh, at := newShell(t), newPlace(t, nil)
	sh.files("amd64", "arm64")
	absent := sh.digest(at.args("push", "@", "arm64")...)
	present := sh.digest(at.args("push", "@", "amd64")...)
	sh.affix(at.args("manifest", "index", "create", "@:v1", absent, present)...)
	index := sh.affix(at.args("resolve", "@:v1")...)
	signature := sh.digest(at.args("attach", "@@"+absent, "--artifact-type", rig.Signature, "-a", created+"2020-01-01T00:00:00Z")...)
	sh.affix(at.args("push", "@:"+tagOf(absent)+".sig", "-a", created+"2020-01-01T00:00:00Z")...)
	blobs := func() string { return sh.exec("ls", at.name+"/blobs/sha256").ok() }

	// A partial copy: the index lists a platform that has neither blob nor entry.
	sh.affix(at.args("manifest", "delete", "-f", "@@"+absent)...)
	sh.affix(at.args("blob", "push", "@", "arm64")...)
	before := blobs()
	sh.try(at.args("repo", "prune", "-f", "@")...).exits(0, "blobs that seem unused stay")
	equal(t, "blobs", blobs(), before)
	equal(t, "attachments", len(sh.discover(at.args("@@"+absent)...).digests()), 2)

	sh.loseBlob(at.name, index)
	before = blobs()
	sh.try(at.args("repo", "prune", "-f", "@")...).exits(6, "the tag v1 cannot be read.*nothing is deleted.*Hint: ")
	sh.try(at.args("manifest", "delete", "-rf", "@@"+absent)...).exits(6, "nothing is deleted")
	equal(t, "blobs", blobs(), before)

	// Giving the index up is the way out.
	sh.affix(at.args("manifest", "delete", "-f", "@:v1")...)
	sh.affix(at.args("repo", "prune", "-f", "@")...)
	sh.try(at.args("resolve", "@@"+signature)...).exits(3, "")
	sh.affix(at.args("pull", "@@"+present, "-o", "out")...)
}

func TestATagWithoutItsManifestStopsAPrune(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg(rig.NoAPI)), newShell(t)
	image := sh.digest("push", p.Host+"/app:v1")
	sh.affix("attach", p.Host+"/app:v1", "--artifact-type", "a/b", "-a", created+"2020-01-01T00:00:00Z")
	p.SetHabits(rig.On("/manifests/(v1|"+image+")", rig.Refusal(http.StatusNotFound, "MANIFEST_UNKNOWN", "manifest unknown")))
	sh.try("repo", "prune", "-f", p.Host+"/app").exits(6, "the tag v1 cannot be read")
	equal(t, "writes", p.Count("^(PUT|DELETE)"), 0)
}

func TestScansDoNotPushOutASignature(t *testing.T) {
	eachStore(t, func(t *testing.T, sh *shell, at place) {
		sh.affix(at.args("push", "@:v1")...)
		attach := func(predicate string, year int, more ...string) string {
			return sh.digest(at.args(append([]string{"attach", "@:v1", "--artifact-type", bundleType,
				"-a", bundleMeaning + predicate, "-a", fmt.Sprint(created, year, "-01-01T00:00:00Z")}, more...)...)...)
		}
		const scan = "https://cosign.sigstore.dev/attestation/vuln/v1"
		signature := attach("https://sigstore.dev/cosign/sign/v1", 2010)
		var scans []string
		for i := range 5 {
			scans = append(scans, attach(scan, 2011+i))
		}
		sh.affix(at.args("repo", "prune", "@", "--keep", "3", "--older-than", "30d", "-f")...)
		sameSet(t, "after prune", sh.discover(at.args("@:v1")...).digests(), append(scans[2:], signature)...)
		newest := attach(scan, 2020, "--replace")
		sameSet(t, "after replace", sh.discover(at.args("@:v1")...).digests(), signature, newest)
	})
}

func TestAttachesOfOneSecondKeepTheirOrder(t *testing.T) {
	t.Parallel()
	sh, at := newShell(t), newPlace(t, nil)
	sh.affix(at.args("push", "@:v1")...)
	var last string
	for i := range 12 {
		last = sh.digest(at.args("attach", "@:v1", "--artifact-type", "a/b", "-a", fmt.Sprint("n=", i))...)
		got := sh.try(at.args("discover", "@:v1", "--latest", "--format=json")...)
		got.exits(0, `\A\z`)
		newest := decode[tree](t, got.stdout).Referrers[0]
		equal(t, "the newest", newest.Digest, last)
		equal(t, "length of the date", len(newest.Annotations["org.opencontainers.image.created"]), len("2020-01-01T00:00:00Z"))
	}
	sh.affix(at.args("repo", "prune", "@", "--keep", "1", "-f")...)
	sameSet(t, "kept", sh.discover(at.args("@:v1")...).digests(), last)

	want := []string{last}
	for i := range 2 {
		want = append(want, sh.digest(at.args("attach", "@:v1", "--artifact-type", "a/tie", "-a", fmt.Sprint("n=", i), "-a", created+"2020-01-01T00:00:00Z")...))
	}
	sh.try(at.args("discover", "@:v1", "--artifact-type", "a/tie", "--latest")...).exits(0, "Warning: no date tells")
	sh.affix(at.args("repo", "prune", "@", "--keep", "1", "-f")...)
	sameSet(t, "kept on a tie", sh.discover(at.args("@:v1")...).digests(), want...)
}

func TestAnEmptyValueWidensNoGateAndNoDelete(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	app := p.Host + "/app"
	sh.affix("push", app+":v1")
	sh.affix("attach", app+":v1", "--artifact-type", "a/b", "-a", "k=", "--replace")
	sh.affix("discover", app+":v1", "--artifact-type=", "--platform=")
	sh.affix("discover", app+":v1", "--artifact-type=", "--require=a/b")
	p.SetHabits()
	for _, line := range []string{
		"discover @:v1 --require=", "discover @:v1 --require=a/b --require=", "discover @:v1 --require=a/b --platform=", "discover @:v1 --require=a/b --annotation=",
		"repo prune @ -f --keep=0 --artifact-type=", "repo prune @ -f --keep=0 --annotation=", "repo prune @ -f --keep=0 --annotation=k=",
		"repo prune @ -f --keep=0 --older-than=", "repo prune @ -f --keep=", "manifest delete @:v1 -f --oci-layout-path=", "tag --delete @:v1 --oci-layout-path=",
		"attach @:v1 --replace -a k=v --artifact-type=a/b --platform=", "attach @:v1 --replace -a k=v --artifact-type=",
	} {
		sh.try(strings.Fields(strings.Replace(line, "@", app, 1))...).exits(2, "")
	}
	equal(t, "requests", p.Count(""), 0)
}

func TestAForcedDeleteNeedsNoLayout(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	equal(t, "output", sh.affix("manifest", "delete", "-f", "--oci-layout", "absent:v1"), "Missing absent:v1")
	sh.try("manifest", "delete", "--oci-layout", "absent:v1").exits(3, "")
}

func TestAnIndexFileThatSaysNothingIsNoEmptyLayout(t *testing.T) {
	t.Parallel()
	for _, content := range []string{"{}", "null"} {
		sh := newShell(t)
		pushed := sh.digest("push", "--oci-layout", "layout:v1")
		sh.write("layout/index.json", []byte(content))
		sh.try("repo", "prune", "-f", "--oci-layout", "layout").exits(6, "index.json is not valid")
		sh.exec("ls", "layout/blobs/"+strings.Replace(pushed, ":", "/", 1)).ok()
	}
}
