//go:build unix

package e2e

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/test/rig"
)

func withAnnotations(m *oci.Manifest, keysAndValues ...string) oci.Descriptor {
	desc := oci.Plain(m.Descriptor)
	desc.Annotations = map[string]string{}
	for i := 0; i < len(keysAndValues); i += 2 {
		desc.Annotations[keysAndValues[i]] = keysAndValues[i+1]
	}
	return desc
}

// seedLayout returns a seeder for the blobs of a layout whose index.json the test then writes, as another tool would.
func (sh *shell) seedLayout(dir string) *rig.Seeder {
	return &rig.Seeder{T: sh.t, Store: rig.Layout(sh.t, sh.path(dir), layout.ByEntry)}
}

func (sh *shell) writeEntries(s *rig.Seeder, dir string, entries ...oci.Descriptor) {
	rig.Must(sh.t, s.Store.Close())
	data, err := json.Marshal(oci.NewIndex(entries))
	rig.Must(sh.t, err)
	sh.write(dir+"/index.json", data)
}

func TestTagsOfOtherToolsFollowTheirImage(t *testing.T) {
	t.Parallel()
	host, sh := rig.Start(t, rig.Olareg()).Host, newShell(t)
	named := tagOf(sh.digest("push", host+"/app:v1"))
	var attached []string
	for _, tag := range []string{named + ".src", named + ".dockerfile", "team-" + named + ".sig"} {
		attached = append(attached, sh.digest("push", host+"/app:"+tag, "-a", "tag="+tag))
	}
	sh.affix("push", host+"/app:"+named+".metadata", "-a", "k=v")

	sh.try("copy", "-r", "--require=signature", host+"/app:v1", host+"/copy:v1").exits(0, "leaving out the tag "+named+".metadata")
	sameSet(t, "copied", sh.discover(host+"/copy:v1").digests(), attached...)
	equal(t, "synced", sh.sync(0, host+"/app", host+"/mirror").statuses(), named+".metadata=copied v1=copied")
	sameSet(t, "mirrored", sh.discover(host+"/mirror:v1").digests(), attached...)
	equal(t, "chosen by name", sh.sync(0, host+"/app", host+"/sources", `--include=.*\.src`).statuses(), named+".src=copied")

	sh.affix("manifest", "delete", "-rf", host+"/copy:v1")
	equal(t, "tags after delete -r", sh.affix("repo", "tags", host+"/copy"), "")
	// Earlier releases took them for a user's tags, and people keep them apart from their images.
	sh.affix("manifest", "delete", "-f", host+"/mirror:v1")
	sh.affix("repo", "prune", "-f", host+"/mirror")
	equal(t, "tags after a prune", len(strings.Fields(sh.affix("repo", "tags", host+"/mirror"))), 4)
}

func TestASOCIIndexStaysWithItsPlatform(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	s := &rig.Seeder{T: t, Store: p.Repository("app")}
	var entries []oci.Descriptor
	for _, architecture := range []string{"amd64", "arm64", "s390x"} {
		image := s.Put(rig.Artifact{Name: architecture})
		soci := s.Put(rig.Artifact{Name: "ztoc " + architecture, Type: "application/vnd.amazon.soci.index.v2+json"})
		s.Put(rig.Artifact{Name: "sbom", Type: rig.SBOM, Subject: image})
		for _, entry := range []oci.Descriptor{withAnnotations(soci, "com.amazon.soci.image-manifest-digest", string(image.Digest)), image.Descriptor} {
			entry.Platform = &ocispec.Platform{OS: "linux", Architecture: architecture}
			entries = append(entries, entry)
		}
	}
	index, err := oci.Encode(oci.NewIndex(entries))
	rig.Must(t, err)
	s.Put(rig.Artifact{Name: "sbom", Type: rig.SBOM, Subject: s.Manifest(index, "v1")})
	s.Commit()
	app, soci := p.Host+"/app:v1", string(entries[0].Digest)

	equal(t, "platform", sh.affix("resolve", app, "--platform=amd64"), string(entries[1].Digest))
	equal(t, "platforms", len(sh.discover(app, "--children", "--require=sbom").Children), 3)
	sh.try("copy", "-r", app, p.Host+"/one:v1", "--platform=amd64").exits(0, "leaving out the SOCI index "+soci)
	sh.affix("copy", "-r", app, p.Host+"/two:v1", "--platform=amd64,arm64")
	equal(t, "SOCI indexes of two platforms", strings.Count(sh.affix("discover", p.Host+"/two:v1", "--children"), "[SOCI index]"), 2)
	sh.try("manifest", "delete", "-f", p.Host+"/app@"+soci).exits(2, "part of its index")
}

func TestWhatContainerdAttachesInALayout(t *testing.T) {
	t.Parallel()
	host, sh := rig.Start(t, rig.Olareg()).Host, newShell(t)
	s := sh.seedLayout("saved")
	image := s.Put(rig.Artifact{Name: "image"})
	referrer, bare := s.Put(rig.Artifact{Name: "sbom", Type: rig.SBOM, Subject: image}), s.Put(rig.Artifact{Name: "scan", Type: "application/sarif+json"})
	const subject = "io.containerd.manifest.subject"
	sh.writeEntries(s, "saved", oci.Plain(image.Descriptor), withAnnotations(referrer, subject, string(image.Digest)), withAnnotations(bare, subject, string(image.Digest)))

	sameSet(t, "shown", sh.discover("--oci-layout", "saved").digests(), string(referrer.Digest), string(bare.Digest))
	equal(t, "pulled", sh.affix("pull", "--oci-layout", "saved", "--artifact-type=scan", "-o", "-"), "scan")
	got := sh.try("copy", "-r", "--from-oci-layout", "saved", host+"/app:v1")
	got.exits(0, "the containerd entry "+string(bare.Digest)+" .* cannot keep that tie")
	equal(t, "notices", strings.Count(got.stderr, "Notice"), 1)
	sameSet(t, "copied", sh.discover(host+"/app:v1").digests(), string(referrer.Digest))
	sh.try("copy", "-r", "--require=scan", "--from-oci-layout", "saved", host+"/app:v2").exits(6, "")
}

func TestAHaulerStoreKeepsItsSignatures(t *testing.T) {
	t.Parallel()
	host, sh := rig.Start(t, rig.Olareg()).Host, newShell(t)
	s := sh.seedLayout("haul")
	var entries []oci.Descriptor
	var signatures []string
	for _, name := range []string{"team/web:v1", "team/db:v1"} {
		image, signature := s.Put(rig.Artifact{Name: name}), s.Put(rig.Artifact{Name: "signature of " + name})
		for kind, m := range map[string]*oci.Manifest{"image": image, "sigs": signature} {
			entries = append(entries, withAnnotations(m, "kind", "dev.hauler/"+kind, ocispec.AnnotationRefName, name, "io.containerd.image.name", "example.com/"+name))
		}
		signatures = append(signatures, string(signature.Digest))
	}
	sh.writeEntries(s, "haul", entries...)
	sh.affix("copy", "-r", "--from-oci-layout-path", "haul", "team/db:v1", host+"/db:v1")
	sameSet(t, "copied", sh.discover(host+"/db:v1", "--require=signature").digests(), signatures[1])
	sh.affix("restore", "--input", "haul", host)
	for i, name := range []string{"/team/web:v1", "/team/db:v1"} {
		sameSet(t, "restored", sh.discover(host+name).digests(), signatures[i])
	}
}

func TestALayoutWithOnePlatformOfItsIndex(t *testing.T) {
	t.Parallel()
	host, sh := rig.Start(t, rig.Olareg()).Host, newShell(t)
	s := sh.seedLayout("saved")
	amd64 := s.Put(rig.Artifact{Name: "amd64"})
	sh.writeEntries(s, "saved", withAnnotations(s.Index("", amd64, s.Put(rig.Artifact{Name: "arm64"})), ocispec.AnnotationRefName, "v1"))
	rig.Must(t, os.Remove(sh.path("saved/blobs/sha256/"+amd64.Digest.Encoded())))
	for _, command := range []string{"copy --from-oci-layout saved:v1 HOST/app:v1", "sync --from-oci-layout saved HOST/app", "restore --input saved HOST/other"} {
		words := strings.Fields(strings.Replace(command, "HOST", host, 1))
		sh.try(words...).exits(3, "are there: linux/arm64.*Hint: .*--platform")
		sh.affix(append(words, "--platform=linux/arm64")...)
	}

}

func TestAContainerfileComesWithItsImage(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.files("Containerfile")
	tag := strings.Replace(sh.digest("push", "--oci-layout", "from:v1"), ":", "-", 1) + ".containerfile"
	sh.affix("push", "--oci-layout", "from:"+tag, "Containerfile")
	sh.affix("copy", "-r", "--from-oci-layout", "from:v1", "--to-oci-layout", "to:v1")
	savedLayout{sh, "to"}.tags("v1", tag)
}
