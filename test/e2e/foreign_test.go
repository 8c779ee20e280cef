//go:build unix

package e2e

import (
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/test/rig"
)

// These tests are about manifests of kinds that affix does not write itself.

// seedManifest stores an image manifest after edit has had its way with it.
func seedManifest(seeder *rig.Seeder, tag string, edit func(*ocispec.Manifest)) *oci.Manifest {
	doc := ocispec.Manifest{MediaType: ocispec.MediaTypeImageManifest, ArtifactType: "a/b", Config: seeder.Blob([]byte("{}")), Layers: []oci.Descriptor{}}
	doc.SchemaVersion, doc.Config.MediaType = 2, ocispec.MediaTypeEmptyJSON
	edit(&doc)
	m, err := oci.Encode(doc)
	rig.Must(seeder.T, err)
	return seeder.Manifest(m, tag)
}

func layoutSeeder(t *testing.T) (*rig.Seeder, place) {
	at := newPlace(t, nil)
	return &rig.Seeder{T: t, Store: rig.Layout(t, at.name, layout.ByEntry)}, at
}

// finish lets go of the layout, so that a delete need not wait for it.
func finish(seeder *rig.Seeder) {
	seeder.Commit()
	rig.Must(seeder.T, seeder.Store.Close())
}

func TestDatesAsScriptsWriteThem(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	seeder, at := layoutSeeder(t)
	subject := seeder.Put(rig.Artifact{Name: "app", Tag: "v1"})
	var attached []string
	for _, date := range []string{"last Tuesday", "2020-01-01T00:00:00Z", "2021-01-01 10:00:00+00:00", "2022-01-01T10:00:00+0100", "2023-01-01"} {
		attached = append(attached, string(seedManifest(seeder, "", func(doc *ocispec.Manifest) {
			doc.Subject, doc.Annotations = &subject.Descriptor, map[string]string{ocispec.AnnotationCreated: date}
		}).Digest))
	}
	finish(seeder)
	latest := sh.try(at.args("discover", "@:v1", "--latest", "--format=json")...)
	latest.exits(0, `"last Tuesday" cannot be read`)
	sameSet(t, "latest", decode[tree](t, latest.stdout).digests(), attached[4])
	sameSet(t, "old", sh.discover(at.args("@:v1", "--older-than", "1d")...).digests(), attached[1:]...)
	sh.try(at.args("repo", "prune", "@", "--keep", "1", "-f")...).exits(0, "cannot be read")
	sameSet(t, "kept", sh.discover(at.args("@:v1")...).digests(), attached[0], attached[4])
	sh.affix(at.args("manifest", "delete", "-f", "@:v1")...)
	sh.affix(at.args("repo", "prune", "@", "-f")...)
	sameSet(t, "orphans", sh.discover(at.args("@@"+string(subject.Digest))...).digests(), attached[0])
}

func TestAnIndexOfBlobs(t *testing.T) {
	t.Parallel()
	sh, app := newShell(t), rig.Start(t, rig.Olareg(rig.NoAPI)).Host+"/app"
	seeder, at := layoutSeeder(t)
	layer, config := seeder.Blob(rig.Noise(1, 5*mib)), seeder.Blob([]byte(`{"layers":[{"blob":"x","parent":-1}]}`))
	layer.MediaType, config.MediaType = ocispec.MediaTypeImageLayerGzip, "application/vnd.buildkit.cacheconfig.v0"
	cache, err := oci.Encode(oci.NewIndex([]oci.Descriptor{layer, config}))
	rig.Must(t, err)
	seeder.Manifest(cache, "cache")
	finish(seeder)

	sh.affix("copy", "-r", "--from-oci-layout", at.name+":cache", app+":cache")
	sh.affix("backup", app, "--include-referrers", "-o", "saved")
	for _, at := range []place{at, {name: app}, {"saved", true}} {
		sh.affix(at.args("discover", "--children", "@:cache")...)
		sh.affix(at.args("repo", "prune", "-f", "@")...)
		equal(t, "blobs checked", sh.affix(at.args("repo", "check", "@", "--format=go-template={{.blobs}}")...), "2")
	}
	sh.affix("manifest", "delete", "-f", "--oci-layout", "saved:cache")
	equal(t, "blobs left", sh.exec("ls", "saved/blobs/sha256").ok(), "")
}

func TestANonDistributableLayer(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	seeder, at := layoutSeeder(t)
	const foreign = "application/vnd.docker.image.rootfs.foreign.diff.tar.gzip"
	stored := seeder.Blob([]byte("stored"))
	seedManifest(seeder, "v1", func(doc *ocispec.Manifest) {
		doc.Layers = []oci.Descriptor{oci.Describe("application/vnd.oci.image.layer.nondistributable.v1.tar", []byte("no URL")), oci.Describe(ocispec.MediaTypeImageLayer, []byte("URL")), stored}
		doc.Layers[1].URLs, doc.Layers[2].URLs, doc.Layers[2].MediaType = []string{"http://127.0.0.1:1/a"}, []string{"http://127.0.0.1:1/b"}, foreign
	})
	finish(seeder)
	sh.try("copy", "--from-oci-layout", at.name+":v1", "--to-oci-layout", "copy:v1").exits(0, `\A(Notice: leaving out the non-distributable [^\n]*\n){2}\z`)
	equal(t, "the layer that was there", sh.affix("blob", "fetch", "--oci-layout", "copy@"+string(stored.Digest), "-o", "-"), "stored")
	sh.affix("repo", "check", "--oci-layout", "copy")
	equal(t, "a pull", sh.affix("pull", "--oci-layout", "copy:v1", "-o", "-"), "stored")
}

func TestAnUnknownAlgorithmFailsOnlyWhatMustVerify(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	seeder, at := layoutSeeder(t)
	hex := strings.Repeat("ab", 32)
	odd := oci.Descriptor{MediaType: "a/b", Digest: digest.Digest("blake3:" + hex), Size: 2 * mib, Annotations: map[string]string{ocispec.AnnotationTitle: "odd"}}
	seedManifest(seeder, "v1", func(doc *ocispec.Manifest) {
		doc.Layers = []oci.Descriptor{seeder.Blob([]byte("plain")), odd}
		doc.Layers[0].Annotations = map[string]string{ocispec.AnnotationTitle: "plain"}
	})
	stranger := seedManifest(seeder, "", func(doc *ocispec.Manifest) {
		doc.Subject = &oci.Descriptor{MediaType: ocispec.MediaTypeImageManifest, Digest: digest.Digest("blake3:" + strings.Repeat("cd", 32)), Size: 9}
	})
	finish(seeder)
	file := filepath.Join(at.name, "blobs", "blake3", hex)
	rig.Must(t, errors.Join(os.MkdirAll(filepath.Dir(file), 0o755), os.WriteFile(file, rig.Noise(2, 2*mib), 0o644)))

	sh.affix(at.args("attach", "@:v1", "--artifact-type", "a/b", "-a", "k=v")...)
	sh.affix(at.args("discover", "@:v1", "--require", "a/b")...)
	equal(t, "the other file", sh.affix(at.args("pull", "@:v1", "--file", "plain", "-o", "-")...), "plain")
	sh.affix(at.args("repo", "prune", "-f", "@")...)
	sh.affix(at.args("manifest", "fetch", "@@"+string(stranger.Digest))...)
	const reason = "does not know the algorithm blake3"
	sh.try(at.args("repo", "check", "@")...).exits(0, reason)
	sh.try(at.args("pull", "@:v1")...).exits(5, reason)
	sh.try("copy", "--from-oci-layout", at.name+":v1", "--to-oci-layout", "copy:v1").exits(5, reason)
	sh.try("copy", "--from-oci-layout", at.name+":v1", rig.Start(t, rig.Olareg()).Host+"/app:v1").exits(5, reason)
}

func TestASHA512ManifestKeepsItsDigestOrFails(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	seeder, at := layoutSeeder(t)
	data := rig.Noise(3, mib)
	layer := oci.Descriptor{MediaType: "a/b", Digest: digest.SHA512.FromBytes(data), Size: mib}
	_, err := seeder.Store.PutBlob(t.Context(), store.BytesBlob(layer, data))
	rig.Must(t, err)
	m, err := oci.Parse(seedManifest(seeder, "", func(doc *ocispec.Manifest) { doc.Layers = []oci.Descriptor{layer} }).Raw, "", digest.SHA512)
	rig.Must(t, err)
	signature := seeder.Put(rig.Artifact{Name: "signature", Subject: seeder.Manifest(m, "v1")})
	finish(seeder)
	copyTo := func(p *rig.Proxy) outcome {
		return sh.try("copy", "-r", "--from-oci-layout", at.name+":v1", p.Host+"/app:v1")
	}

	for _, backend := range []rig.Backend{rig.Olareg(), rig.Olareg(rig.NoAPI)} {
		p := rig.Start(t, backend)
		copyTo(p).ok()
		sh.affix("tag", p.Host+"/app:v1", "v2")
		found := sh.discover(p.Host + "/app:v2")
		equal(t, "digest", found.Digest, string(m.Digest))
		sameSet(t, "referrers", found.digests(), string(signature.Digest))
	}
	for _, habit := range []rig.Habit{
		rig.On("^PUT .*/manifests/sha512:", rig.Refusal(http.StatusBadRequest, "DIGEST_INVALID", "provided digest did not match uploaded content")),
		rig.On(`^PUT .*\?tag=`, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			r.URL.RawQuery = ""
			next.ServeHTTP(w, r)
		}),
	} {
		p := rig.Start(t, rig.Olareg(), habit)
		copyTo(p).exits(5, "only by sha256.*Hint: ")
		sh.try("resolve", p.Host+"/app:v1").exits(3, "")
	}
}
