package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

// twins is a bundle directory, site, whose repositories app and web have the same index as v1, with a note attached.
type twins struct {
	*shell
	host, index, platform, note string
}

func newTwins(t *testing.T) twins {
	p := rig.Start(t, rig.Olareg())
	w := twins{shell: newShell(t), host: p.Host}
	index := (&rig.Seeder{T: t, Store: p.Repository("app")}).Release("v1", 2, 0)
	w.index, w.platform = string(index.Digest), string(index.Children[0].Digest)
	w.files("note", "first", "second")
	w.note = w.digest("attach", w.host+"/app:v1", "--artifact-type", "a/note", "note")
	w.affix("copy", "-r", w.host+"/app:v1", w.host+"/web:v1")
	w.affix("backup", "--include-referrers", w.host+"/app", w.host+"/web", "-o", "site")
	return w
}

func (w twins) in(command ...string) []string {
	return append(command, "--oci-layout-path", "site")
}

// has requires the tags of a repository in the bundle, and how much is attached to the index there.
func (w twins) has(repository, tags string, attachments int) {
	w.t.Helper()
	equal(w.t, "the tags of "+repository, strings.Join(strings.Fields(w.affix(w.in("repo", "tags", "--exclude-digest-tags", w.host+repository)...)), " "), tags)
	equal(w.t, "the attachments in "+repository, len(w.discover(w.in(w.host+repository+"@"+w.index)...).digests()), attachments)
	w.affix("copy", "-r", "--from-oci-layout-path", "site", w.host+repository+"@"+w.index, "--to-oci-layout", w.t.TempDir())
}

func TestADeleteInABundleConcernsOneRepository(t *testing.T) {
	t.Parallel()
	w := newTwins(t)
	w.affix(w.in("tag", "--delete", w.host+"/web:v1")...)
	w.has("/web", "", 1)
	w.affix(w.in("manifest", "delete", "-f", w.host+"/web@"+w.platform)...)
	w.affix(w.in("manifest", "delete", "-rf", w.host+"/web@"+w.index)...)
	w.try(w.in("resolve", w.host+"/web@"+w.note)...).exits(3, "not found")
	w.has("/app", "v1", 1)
}

func TestAWriteToABundleConcernsOneRepository(t *testing.T) {
	t.Parallel()
	w := newTwins(t)
	w.affix(w.in("attach", w.host+"/app:v1", "--artifact-type", "a/other", "note")...)
	w.affix(w.in("tag", w.host+"/app:v1", "stable", w.host+"/app:v2")...)
	w.has("/app", "stable v1 v2", 2)
	w.has("/web", "v1", 1)

	sigTag := strings.Replace(w.index, ":", "-", 1) + ".sig"
	for _, signature := range []string{"first", "second"} {
		w.affix("push", w.host+"/app:"+sigTag, signature)
		w.affix("copy", "-r", w.host+"/app:v1", "--to-oci-layout-path", "site", w.host+"/third:v1")
	}
	w.has("/third", "v1", 2)
	w.has("/web", "v1", 1)

	w.try("sync", w.host+"/web", "--to-oci-layout", "site", "--delete").exits(2, "site is a bundle")
	w.affix("sync", w.host+"/web", "--to-oci-layout-path", "site", w.host+"/app", "--delete", "--max-delete", "9")
	w.affix("sync", w.host+"/web", "--to-oci-layout-path", "site", w.host+"/app", "--check")
	w.has("/app", "v1", 2)
	w.has("/third", "v1", 2)
	w.affix("restore", "--input", "site", w.host+"/inside/*")
	equal(t, "signatures", strings.Count(w.affix("manifest", "fetch", w.host+"/inside/third:"+sigTag), "image.title"), 2)
}

func TestABundleDirectoryThatAnEarlierReleaseHasAddedTo(t *testing.T) {
	t.Parallel()
	l, host := savedLayout{newShell(t), "site"}, rig.Start(t, rig.Olareg()).Host
	const repository = "io.github.affix-oci.repository"
	image, older, newer := l.manifest("image", nil), l.manifest("older", nil), l.manifest("newer", nil)
	sigTag := strings.Replace(string(image.Digest), ":", "-", 1) + ".sig"
	own := annotated(image, repository, "r.example/app", refName, "r.example/app:v1")
	for i, c := range []struct {
		older, newer []string
		leftOut      string
	}{
		{[]string{repository, "r.example/app:" + sigTag}, []string{repository, "r.example/app", refName, "r.example/app:" + sigTag}, "v1"},
		{[]string{refName, sigTag}, []string{repository, "r.example/app:" + sigTag}, sigTag + ", v1"},
	} {
		l.list(own, annotated(older, c.older...), annotated(newer, c.newer...), annotated(image, refName, "v1"))
		target := fmt.Sprint(host, "/", i)
		l.sh.try("restore", "--input", "site", target+"/*").exits(0, "no repository in its name[^\n]*: "+c.leftOut+"\n")
		equal(t, "the signature", l.sh.affix("resolve", target+"/app:"+sigTag), string(newer.Digest))
	}

	// A later entry of no repository does not take the tag either.
	l.list(own, annotated(older, repository, "r.example/app:"+sigTag))
	l.sh.try("push", "--oci-layout", "site:"+sigTag).exits(0, "site is a bundle, and no repository is named")
	l.sh.try("restore", "--input", "site", host+"/later/*").exits(0, "no repository in its name[^\n]*: "+sigTag+"\n")
	equal(t, "the repository's own", l.sh.affix("resolve", host+"/later/app:"+sigTag), string(older.Digest))
}

func TestASupersededSignatureIsNoImageToPin(t *testing.T) {
	t.Parallel()
	w := newTwins(t)
	for _, signature := range []string{"first", "second"} {
		w.affix("push", w.host+"/app:"+strings.Replace(w.index, ":", "-", 1)+".sig", signature+":application/vnd.dev.cosign.simplesigning.v1+json")
		w.affix("backup", "--include-referrers", w.host+"/app", "-o", "site")
	}
	w.try("restore", "--input", "site", w.host+"/inside/*").exits(0, "^$")
	w.affix("restore", "--input", "site", w.host+"/inside/*", "--tag-pinned")
	equal(t, "tags", w.affix("repo", "tags", "--exclude-digest-tags", w.host+"/inside/app"), "v1")
}

func TestFilesOfABundleGoWithTheLastRepositoryThatHasThem(t *testing.T) {
	t.Parallel()
	w := newTwins(t)
	w.affix(w.in("push", w.host+"/web:own", "first")...)
	w.try(w.in("blob", "delete", "-f", w.host+"/app@"+layerOf("first"))...).exits(3, "no manifest in the layout site names")
	w.try(w.in("blob", "delete", "-f", w.host+"/app@"+layerOf("note"))...).exits(2, "/web uses this blob too")
	w.affix("repo", "check", "--oci-layout", "site")
	w.affix(w.in("blob", "delete", "-f", w.host+"/web@"+layerOf("first"))...)

	for _, repository := range []string{"/app", "/web"} {
		w.affix(w.in("manifest", "delete", "-f", w.host+repository+":v1")...)
	}
	w.try("manifest", "fetch", "--oci-layout", "site@"+w.index).exits(3, "not found")
}

func TestAnAttachmentOfNoRepositoryStaysForTheOthers(t *testing.T) {
	t.Parallel()
	w := newTwins(t)
	w.affix("attach", "--oci-layout", "site@"+w.index, "--artifact-type", "a/shared", "first")
	w.has("/web", "v1", 2)
	w.affix(w.in("manifest", "delete", "-rf", w.host+"/app:v1")...)
	w.has("/web", "v1", 2)
	equal(t, "what app has", len(w.discover(w.in(w.host+"/app@"+w.index)...).digests()), 0)
}

func TestACopyByDigestPinsAnImageInABundle(t *testing.T) {
	t.Parallel()
	w := newTwins(t)
	for range 2 {
		w.affix("copy", "-r", "--force", w.host+"/app@"+w.index, "--to-oci-layout-path", "site", w.host+"/third@"+w.index)
	}
	w.affix("sync", "--from-oci-layout", "site", w.host+"/inside/*", "--exclude", "nightly", "--tag-pinned")
	equal(t, "tags", w.affix("repo", "tags", w.host+"/inside/third"), pinned(w.index))
	equal(t, "entries", strings.Count(readText(t, w.path("site/index.json")), `ref.name":"`+w.host+"/third@"), 1)
}

func TestAPruneOfABundleCountsInOneRepository(t *testing.T) {
	t.Parallel()
	w := newTwins(t)
	w.affix(w.in("attach", w.host+"/app:v1", "--artifact-type", "a/note", "first", "-a", created+"2999-01-01T00:00:00Z")...)
	w.affix(w.in("push", w.host+"/web:own", "second")...)
	w.try("repo", "prune", "--oci-layout", "site", "--keep", "1", "-f").exits(2, "prune each by itself")
	for _, repository := range []string{"/web", "/app"} {
		if got := w.affix(w.in("repo", "prune", w.host+repository, "--keep", "1", "-f")...); strings.Contains(got, "blob") {
			t.Errorf("a blob of the other repository counts as unused:\n%s", got)
		}
		w.has("/app", "v1", map[string]int{"/web": 2, "/app": 1}[repository])
		w.has("/web", "own v1", 1)
	}

	w.affix(w.in("push", w.host+"/app:"+strings.Replace(w.index, ":", "-", 1)+".sig", "first", "-a", created+"2020-01-01T00:00:00Z")...)
	w.affix(w.in("manifest", "delete", "-f", w.host+"/app:v1")...)
	w.try("repo", "prune", "--oci-layout", "site", "-f").exits(0, "cosign tags in a bundle are pruned only")
	w.affix(w.in("repo", "prune", w.host+"/app", "-f")...)
	equal(t, "the tags of app", w.affix(w.in("repo", "tags", w.host+"/app")...), "")
	w.has("/web", "own v1", 1)
	w.affix(w.in("repo", "expire", w.host+"/web", "--include", "own", "--keep", "0", "-f")...)
	w.has("/web", "v1", 1)
	w.affix("repo", "check", "--oci-layout", "site")
}

func TestARestoreIntoOneRepositoryOfABundle(t *testing.T) {
	t.Parallel()
	w := newTwins(t)
	for name, form := range map[string]string{"/plain": "--no-tty", "/bundled": "--full-reference"} {
		w.affix("backup", "--include-referrers", w.host+"/app", form, "-o", "app.tar")
		w.affix(w.in("restore", "--input", "app.tar", w.host+name)...)
		w.has(name, "v1", 1)
	}
}
