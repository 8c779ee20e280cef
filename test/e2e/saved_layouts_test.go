package e2e

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

// savedLayout writes the files of a layout as another tool does, past our store.
type savedLayout struct {
	sh  *shell
	dir string
}

func (l savedLayout) blob(mediaType string, data []byte) oci.Descriptor {
	desc := oci.Describe(mediaType, data)
	l.sh.write(l.dir+"/blobs/sha256/"+desc.Digest.Encoded(), data)
	return desc
}

// manifest has one layer, whose content is given, and returns its entry with these annotations.
func (l savedLayout) manifest(content string, subject *oci.Descriptor, annotations ...string) oci.Descriptor {
	doc := ocispec.Manifest{MediaType: ocispec.MediaTypeImageManifest, Config: l.blob(ocispec.MediaTypeImageConfig, []byte("{}"))}
	doc.SchemaVersion, doc.Layers = 2, []oci.Descriptor{l.blob(ocispec.MediaTypeImageLayer, []byte(content))}
	if subject != nil {
		doc.Subject, doc.ArtifactType = new(oci.Plain(*subject)), "application/vnd.dev.sigstore.bundle.v0.3+json"
	}
	return annotated(l.document(doc.MediaType, doc), annotations...)
}

func (l savedLayout) document(mediaType string, doc any) oci.Descriptor {
	data, err := json.Marshal(doc)
	rig.Must(l.sh.t, err)
	return l.blob(mediaType, data)
}

func layerOf(content string) string { return string(oci.Describe("", []byte(content)).Digest) }

func annotated(desc oci.Descriptor, pairs ...string) oci.Descriptor {
	desc.Annotations = map[string]string{}
	for i := 0; i < len(pairs); i += 2 {
		desc.Annotations[pairs[i]] = pairs[i+1]
	}
	return desc
}

func (l savedLayout) list(entries ...oci.Descriptor) {
	data, err := json.Marshal(oci.NewIndex(entries))
	rig.Must(l.sh.t, err)
	l.sh.write(l.dir+"/index.json", data)
	l.sh.write(l.dir+"/oci-layout", []byte(`{"imageLayoutVersion":"1.0.0"}`))
}

func (l savedLayout) tags(want ...string) {
	l.sh.t.Helper()
	sameSet(l.sh.t, "tags", strings.Fields(l.sh.affix("repo", "tags", "--oci-layout", l.dir)), want...)
}

// holds requires that name, after a prune, still gives the layer of its manifest.
func (l savedLayout) holds(name, content string) {
	l.sh.t.Helper()
	l.sh.affix("repo", "prune", "--oci-layout", l.dir, "--force")
	l.sh.affix("repo", "check", "--oci-layout", l.dir)
	equal(l.sh.t, name, l.sh.affix("pull", "--oci-layout-path", l.dir, name, "-o", "-"), content)
}

const wholeName, refName = "io.containerd.image.name", ocispec.AnnotationRefName

func TestImagesThatShareATag(t *testing.T) {
	t.Parallel()
	const web, db = "docker.io/library/web:latest", "r.example/db:latest"
	l := savedLayout{newShell(t), "saved"}
	sh := l.sh
	save := func() {
		l.list(l.manifest("web", nil, refName, "latest", wholeName, web), l.manifest("db", nil, refName, "latest", wholeName, db))
	}
	sh.files("new")

	save()
	sh.try("resolve", "--oci-layout", "saved:latest").exits(2, web+".*"+db+".*Hint: .*--oci-layout-path")
	sh.try("manifest", "delete", "--oci-layout", "saved:latest", "-f").exits(2, "several images")
	sh.try("tag", "--delete", "--oci-layout", "saved:latest").exits(2, "several images")
	sh.try("resolve", "--oci-layout", "saved").exits(2, web+".*"+db)
	l.tags(web, db)
	sh.affix("push", "--oci-layout", "saved:other", "new", "-a", wholeName+"="+web)
	l.holds("web:latest", "web")
	sh.affix("backup", "--oci-layout", "saved", "-o", "backup")
	savedLayout{sh, "backup"}.holds(db, "db")

	// Taking the short tag costs neither its whole name.
	sh.affix("push", "--oci-layout", "saved:latest", "new")
	l.tags(web, db, "latest", "other")
	l.holds(web, "web")
	l.holds(db, "db")
	l.holds("latest", "new")

	// A whole name moves with its tag, as docker load needs both.
	save()
	sh.affix("push", "--oci-layout-path", "saved", web, "new")
	l.tags(web, db)
	l.holds(web, "new")
	sh.affix("tag", "--delete", "--oci-layout-path", "saved", web)
	l.tags("latest")
	l.holds(db, "db")

	save()
	sh.affix("manifest", "delete", "--oci-layout-path", "saved", db, "-f")
	l.holds("latest", "web")

	// Without whole names, only the digest tells them apart.
	one, two := l.manifest("one", nil, refName, "latest"), l.manifest("two", nil, refName, "latest")
	l.list(one, two, two)
	sh.try("resolve", "--oci-layout", "saved:latest").exits(2, string(one.Digest)+".*"+string(two.Digest))
	l.tags("latest@"+string(one.Digest), "latest@"+string(two.Digest))
	l.holds("latest@"+string(one.Digest), "one")
	sh.affix("manifest", "delete", "--oci-layout", "saved@"+string(one.Digest), "-f")
	l.holds("latest", "two")
}

func TestWhatCosignSavesStaysAttached(t *testing.T) {
	t.Parallel()
	const kinds = "dev.cosignproject.cosign/"
	l := savedLayout{newShell(t), "saved"}
	sh, host := l.sh, rig.Start(t, rig.Olareg(rig.NoAPI)).Host
	platform := l.manifest("image", nil)
	image := annotated(l.document(ocispec.MediaTypeImageIndex, oci.NewIndex([]oci.Descriptor{platform})), "kind", kinds+"imageIndex")
	sig, att, bundle := l.manifest("sig", nil, "kind", kinds+"sigs"), l.manifest("att", nil, "kind", kinds+"atts"), l.manifest("bundle", &image)
	all := []string{string(sig.Digest), string(att.Digest), string(bundle.Digest), string(l.manifest("countersignature", &bundle).Digest)}
	stray := l.blob("", []byte(`{"subject":[{"name":"no manifest"}]}`))
	l.list(image, sig, att)
	sigTag, attTag, at := attachment.CosignTags(image.Digest)[0], attachment.CosignTags(image.Digest)[1], "@"+string(image.Digest)

	l.tags(sigTag, attTag)
	sameSet(t, "in the layout", sh.discover("--oci-layout", "saved").digests(), all...)
	sh.exec("tar", "-czf", "saved.tgz", "-C", "saved", ".").ok()
	sh.affix("copy", "-r", "--from-oci-layout", "saved.tgz", host+"/app:v1")
	sameSet(t, "after a copy", sh.discover(host+"/app:v1").digests(), all...)
	equal(t, "the cosign tag", sh.affix("resolve", host+"/app:"+sigTag), string(sig.Digest))

	l.holds(string(bundle.Digest), "bundle")
	sh.try("blob", "fetch", "--oci-layout", "saved@"+string(stray.Digest), "--descriptor").exits(3, "")
	sh.files("note")
	note := sh.digest("attach", "--oci-layout", "saved", "--artifact-type", "a/note", "note")
	sh.affix("tag", "--oci-layout", "saved", "v1")
	l.holds(sigTag, "sig")
	sameSet(t, "after writes", sh.discover("--oci-layout", "saved:v1").digests(), append(all, note)...)

	// What is deleted does not come back, and the rest does not go with it.
	l.list(image, sig, att)
	sh.affix("manifest", "delete", "-rf", "--oci-layout", "saved@"+string(bundle.Digest))
	sh.affix("tag", "--delete", "--oci-layout", "saved:"+attTag)
	left := []string{string(sig.Digest), note}
	sameSet(t, "after deletes", sh.discover("--oci-layout", "saved"+at).digests(), left...)
	sh.affix("manifest", "delete", "-f", "--oci-layout", "saved"+at)
	sameSet(t, "without the image", sh.discover("--oci-layout", "saved"+at).digests(), left...)

	// In any other layout, blobs is not searched.
	other := savedLayout{sh, "other"}
	plain := other.manifest("image", nil, "kind", "image")
	other.manifest("unlisted", &plain)
	other.list(plain)
	sameSet(t, "in another layout", sh.discover("--oci-layout", "other").digests())
}

func TestALayoutWithOneImageNeedsNoReference(t *testing.T) {
	t.Parallel()
	l := savedLayout{newShell(t), "saved"}
	sh := l.sh
	image := l.manifest("image", nil)
	index, referrer := l.document(ocispec.MediaTypeImageIndex, oci.NewIndex([]oci.Descriptor{image})), l.manifest("signature", &image)
	listing := annotated(l.document(ocispec.MediaTypeImageIndex, oci.NewIndex([]oci.Descriptor{referrer})), refName, oci.ReferrersTag(image.Digest))
	for name, c := range map[string]struct {
		entries []oci.Descriptor
		want    oci.Descriptor
	}{
		"alone":             {[]oci.Descriptor{image}, image},
		"under two tags":    {[]oci.Descriptor{annotated(image, refName, "a"), annotated(image, refName, "b")}, image},
		"with attachments":  {[]oci.Descriptor{referrer, listing, image, l.manifest("sig", nil, refName, attachment.CosignTags(image.Digest)[0])}, image},
		"with its platform": {[]oci.Descriptor{image, index}, index},
	} {
		l.list(c.entries...)
		equal(t, name, sh.digest("copy", "--from-oci-layout", "saved", "--to-oci-layout", "copy:v1"), string(c.want.Digest))
	}
	l.list(image)
	sh.try("resolve", "--oci-layout", "saved:").exits(2, "no tag or digest")
	sh.try("manifest", "delete", "--oci-layout", "saved", "-f").exits(2, "no tag or digest")
	sh.try("blob", "fetch", "--oci-layout", "saved", "-o", "-").exits(2, "no tag or digest")
	l.list()
	sh.try("resolve", "--oci-layout", "saved").exits(2, "holds no image")
	l.list(image, l.manifest("another", nil))
	sh.try("resolve", "--oci-layout", "saved").exits(2, "several images.*"+string(image.Digest))
}

func TestEverySpellingOfDockerHubIsOneRegistry(t *testing.T) {
	t.Parallel()
	l, host := savedLayout{newShell(t), "saved"}, rig.Start(t, rig.Olareg()).Host
	sh, spellings := l.sh, []string{"docker.io/library/app", "index.docker.io/library/app", "registry-1.docker.io/app"}
	for _, written := range spellings {
		image := l.manifest("image", nil, refName, "v1", wholeName, written+":v1")
		l.list(image)
		for _, typed := range spellings {
			equal(t, written+" as "+typed, sh.affix("resolve", "--oci-layout-path", "saved", typed+":v1"), string(image.Digest))
			equal(t, "its tags", sh.affix("repo", "tags", "--oci-layout-path", "saved", typed), "v1")
		}
		got := sh.affix("restore", "--keep-registry", "--input", "saved", host, "--format", "go-template={{range .images}}{{.target}}{{end}}")
		equal(t, "the target of "+written, got, host+"/docker.io/library/app:v1")
	}
}

func TestHauledSignaturesComeAlongWhateverElseTheStoreHolds(t *testing.T) {
	t.Parallel()
	const kinds, name = "dev.cosignproject.cosign/", "library/app:v1"
	l := savedLayout{newShell(t), "store"}
	sh, chart := l.sh, l.manifest("chart", nil, "kind", kinds+"image", refName, "hauler/shop:1.0.0")
	sh.files("file")
	for i, full := range [][]string{nil, {wholeName, "docker.io/" + name}} {
		image := l.manifest("image", nil, append(full, "kind", kinds+"image", refName, name)...)
		signature := l.manifest("signature", nil, append(full, "kind", kinds+"sigs", refName, name)...)
		l.list(chart, image, signature)
		for j, reference := range []string{name, string(image.Digest)} {
			target := fmt.Sprint("copy", i, j)
			sh.affix("copy", "-r", "--from-oci-layout-path", "store", reference, "--to-oci-layout", target+":v1")
			savedLayout{sh, target}.tags("v1", attachment.CosignTags(image.Digest)[0])
		}
		// hauler must still find its signature after a write.
		sh.affix("push", "--oci-layout", "store:other", "file")
		entries := decode[ocispec.Index](t, readText(t, sh.path("store/index.json"))).Manifests
		equal(t, "the name of the signature", entries[2].Annotations[refName], name)
	}
}

func TestDamageToASubjectDoesNotHideAnAttachment(t *testing.T) {
	t.Parallel()
	l := savedLayout{newShell(t), "saved"}
	sh, image := l.sh, l.manifest("image", nil, refName, "v1")
	signature := l.manifest("signature", &image)
	l.list(image, signature)
	file := "saved/blobs/sha256/" + signature.Digest.Encoded()
	sound := readText(t, sh.path(file))
	for old, damaged := range map[string]string{image.Digest.Encoded(): signature.Digest.Encoded(), `"subject"`: `"subjecu"`} {
		sh.write(file, []byte(strings.Replace(sound, old, damaged, 1)))
		lost := "lost the manifest " + string(signature.Digest)
		sh.try("copy", "-r", "--from-oci-layout", "saved:v1", "--to-oci-layout", "copy:v1").exits(0, lost)
		sh.try("sync", "--from-oci-layout", "saved", "--to-oci-layout", "copy", "--include", "v1").exits(0, lost)
		sh.try("discover", "--oci-layout", "saved:v1").exits(0, "unreadable manifest.*"+string(signature.Digest))
	}
}
