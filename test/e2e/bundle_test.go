//go:build unix

package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/test/rig"
)

const sharedLayerSize = 2 * mib

// bundleOf saves repositories app0, app1 and so on in site.tar. Their images share a large layer.
func bundleOf(sh *shell, count int) (shared []byte) {
	var refs []string
	from := rig.Start(sh.t, rig.Olareg())
	shared = rig.Noise(9, sharedLayerSize)
	sh.write("shared", shared)
	for i := range count {
		sh.write("own", fmt.Append(nil, "the layer of app", i))
		refs = append(refs, fmt.Sprint(from.Host, "/app", i, ":v1"))
		sh.affix("push", refs[i], "shared", "own")
	}
	from.SetHabits()
	sh.affix(append([]string{"backup", "-o", "site.tar"}, refs...)...)
	atMost(sh.t, "download", from.Down.Load(), 1.1, sharedLayerSize)
	return shared
}

func TestBundleMovesASharedLayerOnce(t *testing.T) {
	t.Parallel()
	sh, to := newShell(t), rig.Start(t, rig.Olareg())
	shared := bundleOf(sh, 6)
	info, err := os.Stat(sh.path("site.tar"))
	rig.Must(t, err)
	atMost(t, "bundle", info.Size(), 1.1, sharedLayerSize)

	to.SetHabits(rig.On("^PUT /v2/app2/manifests/", rig.Refusal(http.StatusBadRequest, "MANIFEST_INVALID", "no")))
	got := sh.try("restore", "--input", "site.tar", to.Host)
	equal(t, "a failure among six", got.code != 0 && strings.Contains(got.stdout, "5 copied, 1 failed"), true)
	atMost(t, "upload", to.Up.Load(), 1.1, sharedLayerSize)

	to.SetHabits()
	sh.affix("restore", "--input", "site.tar", to.Host)
	equal(t, "writes of the second run, but for app2", to.Count("^(PUT|POST|PATCH)")-to.Count("^(PUT|POST|PATCH) /v2/app2/"), 0)
	sh.affix("pull", to.Host+"/app2:v1", "-o", "out")
	sh.holds("out/shared", shared)
}

func TestDamagedBundleLeavesNoBrokenTag(t *testing.T) {
	t.Parallel()
	sh, to := newShell(t), rig.Start(t, rig.Olareg())
	bundleOf(sh, 2)
	whole, err := os.ReadFile(sh.path("site.tar"))
	rig.Must(t, err)
	// Within a blob, between two members, and within index.json.
	index := bytes.LastIndex(whole, []byte("index.json"))
	for _, end := range []int{mib, index, index + 600} {
		sh.write("cut.tar", whole[:end])
		sh.try("restore", "--input", "cut.tar", to.Host).exits(2, "not a whole tar archive")
		sh.exec("sh", "-c", "cat cut.tar | affix restore --input - "+to.Host).exits(2, "not a whole tar archive")
	}
	equal(t, "requests", to.Count(""), 0)

	sh.write("damaged.tar", bytes.Replace(whole, []byte("layer of app1"), []byte("layer of appX"), 1))
	sh.try("restore", "--input", "damaged.tar", to.Host).exits(6, "app1:v1.*digest mismatch")
	sh.affix("pull", to.Host+"/app0:v1", "-o", "out")
	sh.try("resolve", to.Host+"/app1:v1").exits(3, "")
}

func TestBundleInATerminal(t *testing.T) {
	t.Parallel()
	sh, from := newShell(t), rig.Start(t, rig.Olareg())
	for i, name := range []string{"first", "second"} {
		sh.write("layer", rig.Noise(byte(i), mib))
		sh.affix("push", from.Host+"/"+name+":v1", "layer")
	}
	backup := []string{"backup", from.Host + "/first", from.Host + "/second", "-o"}
	if text := sh.inTerminal(80, append(backup, "-")...).finish(2); !strings.Contains(text, "not written to a terminal") {
		t.Fatal(text)
	}

	goOn := make(chan struct{})
	from.SetHabits(rig.On("^GET /v2/second/blobs/", func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		select {
		case <-goOn:
			next.ServeHTTP(w, r)
		case <-r.Context().Done():
		}
	}))
	term := sh.inTerminal(80, append(backup, "site.tar")...)
	term.await(0, `1/2 images.* MiB +\S+ left`)
	close(goOn)
	framesFit(t, term.finish(0), 80)
}

func TestRestoreWhatDockerSaved(t *testing.T) {
	t.Parallel()
	l, host := savedLayout{newShell(t), "saved"}, rig.Start(t, rig.Olareg()).Host
	sh := l.sh
	web := l.manifest("web", nil, refName, "latest", wholeName, "docker.io/library/web:latest")
	sbom, byID := l.manifest("sbom", &web), l.manifest("saved by its ID", nil)
	l.list(web, l.manifest("db", nil, refName, "latest", wholeName, "r.example/team/db:latest"), sbom, byID)
	sh.exec("tar", "-cf", "saved.tar", "-C", "saved", ".").ok()

	sh.try("restore", "--input", "saved.tar", host).exits(0, "leaving out what has no repository[^\n]*: "+string(byID.Digest)+"\n")
	equal(t, "db", sh.affix("pull", host+"/team/db:latest", "-o", "-"), "db")
	sameSet(t, "attached to web", sh.discover(host+"/library/web:latest").digests(), string(sbom.Digest))
	sh.try("resolve", host+"/team/db@"+string(sbom.Digest)).exits(3, "")

	sh.affix("restore", "--input", "saved.tar", host+"/only/team/db")
	equal(t, "tags", sh.affix("repo", "tags", host+"/only/team/db"), "latest")
	equal(t, "tags in the layout", sh.affix("repo", "tags", "--oci-layout-path", "saved.tar", "r.example/team/db"), "latest")
}

// containerd unpacks each entry that has a name in either annotation.
func TestOnlyImagesHaveANameInABundle(t *testing.T) {
	t.Parallel()
	sh, host := newShell(t), rig.Start(t, rig.Olareg()).Host
	sh.files("app", "first", "second")
	image := sh.digest("push", host+"/app:v1", "app")
	sigTag := strings.Replace(image, ":", "-", 1) + ".sig"
	for _, content := range []string{"first", "second"} { // the second backup moves the tag in the directory
		signature := sh.digest("push", host+"/app:"+sigTag, content)
		sh.affix("backup", "--include-referrers", "--full-reference", host+"/app", "-o", "site")
		for _, entry := range decode[ocispec.Index](t, readText(t, sh.path("site/index.json"))).Manifests {
			equal(t, "has a name", entry.Annotations[refName]+entry.Annotations[wholeName] != "", string(entry.Digest) == image)
		}
		equal(t, "in the bundle", sh.affix("resolve", "--oci-layout-path", "site", host+"/app:"+sigTag), signature)
		sh.affix("restore", "--input", "site", host+"/"+content+"/*")
		equal(t, "restored", sh.affix("resolve", host+"/"+content+"/app:"+sigTag), signature)
	}
	sh.affix("tag", "--delete", "--oci-layout-path", "site", host+"/app:"+sigTag)
	equal(t, "tags", sh.affix("repo", "tags", "--oci-layout-path", "site", host+"/app"), "v1")
}

func TestATagWithoutARepositoryIsNamedInEveryRestore(t *testing.T) {
	t.Parallel()
	sh, host := newShell(t), rig.Start(t, rig.Olareg()).Host
	sh.files("web", "db")
	sh.affix("push", host+"/web:v1", "web")
	sh.affix("push", host+"/db:v1", "db")
	sh.affix("backup", host+"/web", "--full-reference", "-o", "site")
	sh.affix("backup", host+"/db", "-o", "site") // a bundle stays one
	sameSet(t, "tags", strings.Fields(sh.affix("repo", "tags", "--oci-layout", "site")), host+"/web:v1", host+"/db:v1")
	sh.affix("push", "--oci-layout", "site:stable", "web")
	for _, target := range []string{"/inside/*", "/inside/web"} {
		sh.try("restore", "--input", "site", host+target).exits(0, "leaving out .*: stable\n")
		sh.try("sync", "--from-oci-layout", "site", host+target).exits(0, "leaving out .*: stable\n")
	}
}

func TestARestoreToOneNameTakesOnlyTheImagesOfThatName(t *testing.T) {
	t.Parallel()
	l, host := savedLayout{newShell(t), "saved"}, rig.Start(t, rig.Olareg()).Host
	sh := l.sh
	l.list(l.manifest("db", nil, refName, "15", wholeName, "docker.io/library/db:15"), l.manifest("web", nil, refName, "1", wholeName, "docker.io/library/web:1"),
		l.manifest("api", nil, refName, "2", wholeName, "r.example/team/api:2"))
	sh.try("restore", "--input", "saved", host+"/web:15").exits(3, "no tag 15 in docker.io/library/web")
	sh.try("restore", "--input", "saved", host+"/other/api").exits(3, "choose one of.*team/api")
	sh.affix("restore", "--input", "saved", host+"/restored/web")
	sh.affix("sync", "--from-oci-layout", "saved", host+"/synced/web")
	for _, repository := range []string{"/restored/web", "/synced/web"} {
		equal(t, repository, sh.affix("repo", "tags", host+repository), "1")
	}
	sh.try("backup", "--oci-layout", "saved", "-o", "again.tar").exits(0, "3 repositories, and a backup of it keeps only their tags")
	sh.try("restore", "--input", "saved", host+"/all").exits(0, "3 repositories, and their tags all go to")
	sh.try("sync", "--from-oci-layout", "saved", host+"/all").exits(0, "3 repositories, and their tags all go to")

	l.list(l.manifest("official", nil, refName, "1", wholeName, "docker.io/library/web:1"), l.manifest("ours", nil, refName, "2", wholeName, "r.example/web:2"))
	sh.affix("restore", "--input", "saved", host+"/exact/web")
	equal(t, "beside a repository with just that path", sh.affix("repo", "tags", host+"/exact/web"), "2")
}

func TestAnImageThatIsNamedByDigestIsRestoredByName(t *testing.T) {
	t.Parallel()
	sh, host := newShell(t), rig.Start(t, rig.Olareg()).Host
	sh.files("app", "other")
	image := sh.digest("push", host+"/app:v1", "app")
	sh.affix("backup", "--full-reference", host+"/app:v1", host+"/app@"+image, "-o", "site.tar")
	sh.try("sync", "--from-oci-layout", "site.tar", host+"/gated/*", "--require", "signature").exits(6, "2 failed at the gate")

	// It arrives although the tag that leads to it does not.
	sh.affix("push", host+"/inside/app:v1", "other")
	restore := []string{"restore", "--input", "site.tar", host + "/inside/*", "--no-clobber", "--format", "go-template={{range .images}}{{.status}} {{end}}"}
	equal(t, "the first run", sh.affix(restore...), "kept copied")
	equal(t, "the second run", sh.affix(restore...), "kept unchanged")
	equal(t, "the image", sh.affix("pull", host+"/inside/app@"+image, "-o", "-"), "app")
}

// An older bundle does not tell that a deployment pins TAG@DIGEST.
func TestAKeptTagNamesTheDigestThatStaysOut(t *testing.T) {
	t.Parallel()
	sh, host := newShell(t), rig.Start(t, rig.Olareg()).Host
	sh.files("app", "other")
	image := sh.digest("push", host+"/app:v1", "app")
	sh.affix("backup", "--full-reference", host+"/app:v1", "-o", "site.tar")
	sh.affix("push", host+"/inside/app:v1", "other")
	if got := sh.affix("restore", "--input", "site.tar", host+"/inside/*", "--no-clobber"); !strings.Contains(got, "does not lead to "+image) {
		t.Fatal(got)
	}
}

func TestABundleOutlivesItsOriginInAConfigFile(t *testing.T) {
	t.Parallel()
	l, gone := savedLayout{newShell(t), "site"}, "127.0.0.1:1"
	l.list(annotated(l.manifest("web", nil), refName, gone+"/web:v1", "io.github.affix-oci.repository", gone+"/web"))
	// Of two pairs with one target, the last goes first.
	l.sh.write("sync.yaml", []byte(`{defaults: {to-oci-layout: true}, pairs: [{source: site, from-oci-layout: true, target: out}, {source: "`+gone+`/db", target: out}]}`))
	l.sh.try("sync", "--config", "sync.yaml").exits(1, "1 failed.*/db")
	equal(t, "the image of the bundle", l.sh.affix("pull", "--oci-layout", "out:v1", "-o", "-"), "web")
}

func TestADigestInABundleKeepsItsCosignTags(t *testing.T) {
	t.Parallel()
	sh, host := newShell(t), rig.Start(t, rig.Olareg()).Host
	sh.files("app", "signature")
	image := sh.digest("push", host+"/app:v1", "app")
	sigTag := strings.Replace(image, ":", "-", 1) + ".sig"
	sh.affix("push", host+"/app:"+sigTag, "signature")
	sh.affix("backup", "--include-referrers", "--full-reference", host+"/app", "-o", "site")
	for i, source := range []string{"site", "site@" + image} {
		sh.affix("copy", "-r", "--from-oci-layout", source, "--to-oci-layout", fmt.Sprint("copy", i, ":v1"))
		savedLayout{sh, fmt.Sprint("copy", i)}.tags("v1", sigTag)
	}
	sh.affix("copy", host+"/app:v1", host+"/other:v1")
	sh.affix("backup", "--full-reference", host+"/other", "-o", "site")
	sh.try("copy", "-r", "--from-oci-layout", "site@"+image, "--to-oci-layout", "copy:v1").exits(0, "cosign tags are not looked for")
}
