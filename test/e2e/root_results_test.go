//go:build unix

package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

var refuseIt = rig.Refusal(http.StatusForbidden, "DENIED", "blocked")

func TestAFailedStepTakesDownOnlyTheRootsThatNeedIt(t *testing.T) {
	t.Parallel()
	source := rig.Start(t, rig.Olareg())
	signature := seedSigned(t, source.Repository("app"), 4)[0]
	(&rig.Seeder{T: t, Store: source.Repository("app")}).Put(rig.Artifact{Name: "image 0", Tag: "twin"})
	image, layer := string(signature.Subject.Digest), string(digest.FromString("image 0"))
	const both = "twin=failed v0=failed v1=copied v2=copied v3=copied"
	for name, c := range map[string]struct{ inSource, inTarget, want string }{
		"reading the manifest":   {"^GET .*/manifests/" + image, "^$", both},
		"listing its referrers":  {"/referrers/" + image, "^$", both},
		"reading a layer":        {"^GET .*/blobs/" + layer, "^$", both},
		"asking for a signature": {"^$", "^HEAD .*/manifests/" + string(signature.Digest), both},
		"putting a signature":    {"^$", "^PUT .*/manifests/" + string(signature.Digest), both},
		"listing a signature":    {"^$", "^PUT .*/manifests/" + tagOf(image), both},
		"moving a tag":           {"^$", "^PUT .*/manifests/v0", "twin=copied v0=failed v1=copied v2=copied v3=copied"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			from, to, sh := rig.Start(t, source.Behind, rig.On(c.inSource, refuseIt)), rig.Start(t, rig.Olareg(rig.NoAPI)), newShell(t)
			(&rig.Seeder{T: t, Store: to.Repository("app")}).Put(rig.Artifact{Name: "old", Tag: "v1"})
			to.SetHabits(rig.On(c.inTarget, refuseIt))
			report := sh.sync(4, from.Host+"/app", to.Host+"/app")
			equal(t, "statuses", report.statuses(), c.want)
			equal(t, "tries of the refused request", from.Count(c.inSource)+to.Count(c.inTarget), 1)
			equal(t, "moves of another tag", to.Count("^PUT .*/manifests/v1"), 1)
			equal(t, "the bytes are counted", report.Bytes > 3*signature.Size, true)
			to.SetHabits()
			for _, r := range report.Tags {
				code := map[string]int{"copied": 0, "failed": 3}[r.Status]
				sh.try("discover", to.Host+"/app:"+r.Tag, "--require", rig.Signature).exits(code, "")
			}
		})
	}
}

func TestBackupAndRestoreGoOnPastAFailedTag(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	seedSigned(t, p.Repository("app"), 3)
	layer := string(digest.FromString("image 0"))
	backup := func(output string) outcome {
		return sh.try("backup", p.Host+"/app", "--include-referrers", "-o", output)
	}
	backup("whole").ok()

	p.SetHabits(rig.On("^GET .*/blobs/"+layer, refuseIt))
	got := backup("partial")
	got.exits(4, "app:v0.*"+layer)
	equal(t, "lines for what was saved", strings.Count(got.stdout, "Pulled tag"), 2)
	equal(t, "saved", sh.affix("repo", "tags", "--oci-layout", "partial"), "v1\nv2")
	sh.files("old.tar")
	backup("old.tar").exits(4, layer)
	sh.holds("old.tar", []byte("old.tar"))

	sh.loseBlob(sh.path("whole"), layer)
	for i, format := range []string{"text", "json", "go-template={{.bytes}}"} {
		repository := fmt.Sprint(p.Host, "/restored", i)
		got := sh.try("restore", repository, "--input", "whole", "--format", format)
		got.exits(3, "whole:v0")
		equal(t, "restored as "+format, sh.affix("repo", "tags", repository), "v1\nv2")
		equal(t, "lines of oras", strings.Count(got.stdout, "Pushed tag"), map[string]int{"text": 2}[format])
	}
}

func TestTwoSourcesForOneTagAreAConflict(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	for _, name := range []string{"first", "second"} {
		s := &rig.Seeder{T: t, Store: p.Repository(name)}
		s.Put(rig.Artifact{Name: name, Tag: "stable"})
		s.Put(rig.Artifact{Name: "the same in both", Tag: "base"})
	}
	sh.write("sync.yaml", fmt.Appendf(nil, "pairs: [{source: %s/first, target: %[1]s/both}, {source: %[1]s/second, target: %[1]s/both}]", p.Host))
	for _, flag := range []string{"--dry-run", "--force=false", "--force=false", "--check"} {
		p.SetHabits()
		sh.try("sync", "--config=sync.yaml", flag).exits(2, "1 failed.*first:stable.*conflict.*second@")
		equal(t, "the tag moves to and fro", p.Count("^PUT .*/manifests/stable") > 1, false)
	}
	equal(t, "the last pair has the tag", sh.affix("pull", p.Host+"/both:stable", "-o", "-"), "second")
	equal(t, "where no tag moves", sh.sync(0, "--config=sync.yaml", "--no-clobber").statuses(), "stable=kept")

	for _, failing := range []rig.Habit{
		rig.On("/second/tags/list", refuseIt), rig.On("/second/manifests/stable", refuseIt), rig.On("/second/", rig.Answer(http.StatusNotFound, "", "")),
	} {
		p.SetHabits(failing)
		sh.try("sync", "--config=sync.yaml").exits(1, "first:stable.*may belong to .*/second")
		equal(t, "moves while the last source fails", p.Count("^PUT .*/manifests/stable"), 0)
	}
	p.SetHabits()
	sh.write("any.yaml", fmt.Appendf(nil, "pairs: [{source: %s/first, target: %[1]s/both}, {source: '%[1]s/absent/*', target: '%[1]s/*'}]", p.Host))
	sh.try("sync", "--config=any.yaml").exits(1, "first:stable.*may belong to .*/absent")

	sbom := tagOf(sh.affix("resolve", p.Host+"/both:base")) + ".sbom"
	sh.affix("push", p.Host+"/first:"+sbom, "-a", "from=first")
	last := sh.digest("push", p.Host+"/second:"+sbom, "-a", "from=second")
	for _, flag := range []string{"--force=false", "--check"} {
		sh.try("sync", "--config=sync.yaml", "--include=base", flag).exits(0, sbom+" holds another SBOM")
		equal(t, "the last pair has the SBOM", sh.affix("resolve", p.Host+"/both:"+sbom), last)
	}
	for shards := 2; shards < 6; shards++ {
		conflicts := 0
		for shard := range shards {
			conflicts += strings.Count(sh.try("sync", "--config=sync.yaml", fmt.Sprint("--shard=", shard, "/", shards)).stderr, "conflict")
		}
		equal(t, "conflicts among the shards", conflicts, 1)
	}

	rig.Must(t, os.Symlink(".", sh.path("link")))
	sh.write("links.yaml", fmt.Appendf(nil, "pairs: [{source: %s/first, target: both}, {source: %[1]s/second, target: link/both}]", p.Host))
	sh.try("sync", "--config=links.yaml", "--to-oci-layout").exits(2, "conflict")

	sh.write("sync.yaml", fmt.Appendf(nil, "pairs: [{source: %s/first, target: %[1]s/new}, {source: %[1]s/second, target: %[1]s/new, no-clobber: true}]", p.Host))
	for _, flag := range []string{"--dry-run", "--force=false"} {
		equal(t, "kept with "+flag, strings.Count(sh.sync(0, "--config=sync.yaml", flag).statuses(), "stable=kept"), 1)
	}
}

func TestACopyThatKeptEveryTagNamesNothingToPull(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	seedSigned(t, p.Repository("app"), 2)
	sh.affix("copy", p.Host+"/app:v0", p.Host+"/to:taken")
	reference := func(tags string) string {
		return sh.affix("copy", "--no-clobber", p.Host+"/app:v1", p.Host+"/to:"+tags, "--format=go-template={{.reference}}")
	}
	equal(t, "the reference", reference("taken"), "")
	equal(t, "with a free tag", sh.affix("pull", reference("taken,free"), "-o", "-"), "image 1")
}

func TestARepeatedCopyOfOnePlatformReadsOnlyTheIndex(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	(&rig.Seeder{T: t, Store: p.Repository("app")}).Release("v1", 2, 1)
	for _, line := range [][]string{{"sync", p.Host + "/app", p.Host + "/synced"}, {"copy", p.Host + "/app:v1", p.Host + "/copied:v1"}} {
		for range 2 {
			p.SetHabits()
			sh.affix(append(line, "--platform=linux/amd64")...)
		}
		equal(t, "reads of "+line[0], p.Count(manifestGETs), 1)
	}
}

func TestAReferrersRepositoryIsDoubtedOnlyIfItServesNothing(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	image := (&rig.Seeder{T: t, Store: p.Repository("app")}).Put(rig.Artifact{Name: "image", Tag: "v1"})
	(&rig.Seeder{T: t, Store: p.Repository("attached")}).Put(rig.Artifact{Name: "sbom", Type: rig.SBOM, Subject: image})
	sh.try("sync", p.Host+"/app", p.Host+"/to", "--from-referrers-repo", p.Host+"/attached").exits(0, "^$")
	sh.try("sync", p.Host+"/app", p.Host+"/to", "--from-referrers-repo", p.Host+"/typo").exits(0, "check its name")
}

// skopeo gives an index an entry in index.json, and none to its platforms.
func TestACheckAgreesWithASyncWhereChildrenHaveNoEntries(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	entry := oci.Plain((&rig.Seeder{T: t, Store: p.Repository("app")}).Release("v1", 2, 0).Descriptor)
	pair := []string{p.Host + "/app", "--to-oci-layout", "out"}
	sh.sync(0, pair...)
	entry.Annotations = map[string]string{refName: "v1"}
	index, err := json.Marshal(oci.NewIndex([]oci.Descriptor{entry}))
	rig.Must(t, err)
	sh.write("out/index.json", index)
	equal(t, "the check", sh.sync(0, append(pair, "--check")...).statuses(), "")
	equal(t, "the sync", sh.sync(0, pair...).statuses(), "")
}

func TestARefusedLayerIsNoRefusalOfAllUploads(t *testing.T) {
	t.Parallel()
	from, to := rig.Start(t, rig.Olareg()), rig.Start(t, rig.Olareg(), rig.On("/uploads/.*"+digest.FromString("image 0").Encoded(), refuseIt))
	seedSigned(t, from.Repository("app"), 3)
	equal(t, "statuses", newShell(t).sync(4, from.Host+"/app", to.Host+"/app").statuses(), "v0=failed v1=copied v2=copied")
}

func TestACheckOfABundleNeedsOnlyOneRepositoryWithAChosenTag(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	sh.affix("push", p.Host+"/a:dev")
	sh.affix("push", p.Host+"/b:v1")
	sh.affix("backup", p.Host+"/a", p.Host+"/b", "-o", "bundle.tar")
	sh.try("backup", p.Host+"/a", p.Host+"/absent", "-o", "bundle.tar").exits(3, "backup .*/a and 1 more: ")
	args := []string{"sync", "--from-oci-layout", "bundle.tar", p.Host + "/far/*"}
	sh.affix(append(args, "--include=v.*")...)
	sh.affix(append(args, "--include=v.*", "--check")...)
	sh.try(append(args, "--include=w.*", "--check")...).exits(6, "nothing to check")
}

func TestACopyIntoALayoutSeesWhatAnotherHasTaggedMeanwhile(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	direct := rig.Start(t, p.Behind)
	var signatures string
	for _, name := range []string{"slow", "fast"} {
		g := gated{&rig.Seeder{T: t, Store: p.Repository(name)}}
		signatures = attachment.CosignTags(g.image("shared", "v1").Digest)[0]
		g.container(name, signatures, "{}", "application/vnd.dev.cosign.simplesigning.v1+json", nil)
		g.image(name, "own")
	}
	meanwhile := sync.OnceFunc(func() { sh.affix("sync", direct.Host+"/fast", "--to-oci-layout", "both") })
	p.SetHabits(rig.On("^GET .*/blobs/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		meanwhile()
		next.ServeHTTP(w, r)
	}))
	equal(t, "statuses", sh.sync(0, p.Host+"/slow", "--to-oci-layout", "both", "--no-clobber").statuses(), "own=kept v1=copied")
	equal(t, "the other job's tag", sh.affix("resolve", "--oci-layout", "both:own"), sh.affix("resolve", p.Host+"/fast:own"))
	equal(t, "signatures", len(decode[document](t, sh.affix("manifest", "fetch", "--oci-layout", "both:"+signatures)).Layers), 2)
}

func TestAListedCosignTagWithoutItsManifestIsNamed(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	signatures := tagOf(sh.digest("push", p.Host+"/app:v1")) + ".sig"
	sh.affix("push", p.Host+"/app:"+signatures, "-a", "k=v")
	p.SetHabits(rig.On("/app/manifests/"+signatures, rig.Refusal(http.StatusNotFound, "MANIFEST_UNKNOWN", "")))
	sh.try("sync", p.Host+"/app", p.Host+"/mirror").exits(0, "Warning: the tag "+signatures+" is listed")
	sh.try("copy", "-r", p.Host+"/app:v1", p.Host+"/copy").exits(0, "Warning: the tag "+signatures+" is listed")
}

func TestABackupReplacesNoLinkAndNoPipe(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	pushed := sh.digest("push", p.Host+"/app:v1")
	sh.files("disk/real.tar")
	rig.Must(t, errors.Join(os.Symlink("disk/real.tar", sh.path("link.tar")), syscall.Mkfifo(sh.path("pipe.tar"), 0o600)))
	sh.affix("backup", p.Host+"/app", "-o", "link.tar")
	equal(t, "behind the link", sh.affix("resolve", "--oci-layout", "disk/real.tar:v1"), pushed)
	sh.try("backup", p.Host+"/app", "-o", "pipe.tar").exits(2, "not a plain file")
}

func TestAnInterruptedSyncReportsTheTagsThatItHasSet(t *testing.T) {
	t.Parallel()
	from, to, sh := rig.Start(t, rig.Olareg()), rig.Start(t, rig.Olareg()), newShell(t)
	seedSigned(t, from.Repository("app"), 2)
	stalled := make(chan struct{})
	to.SetHabits(rig.On("^PUT .*/manifests/v1", func(_ http.ResponseWriter, r *http.Request, _ http.Handler) {
		_, _ = io.Copy(io.Discard, r.Body)
		close(stalled)
		<-r.Context().Done()
	}))
	cmd := sh.command("affix", "sync", from.Host+"/app", to.Host+"/app", "--format=json")
	wait := sh.start(cmd)
	<-stalled
	sh.exec("sh", "-c", "until affix resolve $0; do :; done", to.Host+"/app:v0").ok()
	rig.Must(t, cmd.Process.Signal(os.Interrupt))
	got := wait()
	got.exits(130, "")
	equal(t, "statuses", decode[synced](t, got.stdout).statuses(), "v0=copied")
}

func TestOneSignalEndsAWriteToAFullPipe(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	layer := rig.Noise(1, 4*mib)
	sh.write("large", layer)
	sh.affix("push", p.Host+"/app:v1", "large")
	for _, line := range []string{"backup @:v1", "pull @:v1", "blob fetch @@" + string(digest.FromBytes(layer))} {
		t.Run(strings.Fields(line)[0], func(t *testing.T) {
			t.Parallel()
			cmd := sh.command("affix", place{name: p.Host + "/app"}.args(strings.Fields(line+" -o -")...)...)
			pipe, err := cmd.StdoutPipe()
			cmd.Stderr = cmd.Stdout
			rig.Must(t, errors.Join(err, cmd.Start()))
			_, err = io.CopyN(io.Discard, pipe, 100_000)
			rig.Must(t, errors.Join(err, cmd.Process.Signal(syscall.SIGTERM)))
			_ = cmd.Wait()
			equal(t, "exit code", cmd.ProcessState.ExitCode(), 130)
		})
	}
}
