//go:build unix

package e2e

import (
	"fmt"
	"os"
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

// gated fills a repository in which the tag "root" is signed, and brings something else along.
type gated struct{ *rig.Seeder }

// container stores a container image. settings is the "config" object of its config.
func (g gated) container(name, tag, settings, layerType string, subject *oci.Manifest) *oci.Manifest {
	layer := g.Blob([]byte(name))
	layer.MediaType = layerType
	config := g.Blob(fmt.Appendf(nil, `{"os":"linux","architecture":"amd64","config":%s,"rootfs":{"type":"layers","diff_ids":[%q]}}`, settings, layer.Digest))
	config.MediaType = ocispec.MediaTypeImageConfig
	doc := ocispec.Manifest{MediaType: ocispec.MediaTypeImageManifest, Config: config, Layers: []oci.Descriptor{layer}}
	doc.SchemaVersion = 2
	if subject != nil {
		doc.Subject = new(oci.Plain(subject.Descriptor))
	}
	m, err := oci.Encode(doc)
	rig.Must(g.T, err)
	return g.Manifest(m, tag)
}

func (g gated) image(name, tag string) *oci.Manifest {
	return g.container(name, tag, `{"Cmd":["/app"]}`, ocispec.MediaTypeImageLayer, nil)
}

func (g gated) sign(m *oci.Manifest) *oci.Manifest {
	g.Put(rig.Artifact{Name: "signature", Type: notation, Subject: m})
	return m
}

func (g gated) root() *oci.Manifest { return g.sign(g.image("root", "root")) }

// tagOnRoot returns the tag of an attachment of the root.
func (g gated) tagOnRoot(prefix, suffix string) string {
	return prefix + oci.ReferrersTag(g.root().Digest) + suffix
}

// indexOnRoot attaches an index to the root.
func (g gated) indexOnRoot(child *oci.Manifest) *oci.Manifest {
	doc := oci.NewIndex([]oci.Descriptor{oci.Plain(child.Descriptor)})
	doc.Subject = new(oci.Plain(g.root().Descriptor))
	m, err := oci.Encode(doc)
	rig.Must(g.T, err)
	return g.Manifest(m, "")
}

// sbomAsRoot makes the root an SBOM of subject, which it returns.
func (g gated) sbomAsRoot(subject *oci.Manifest) *oci.Manifest {
	g.sign(g.Put(rig.Artifact{Name: "sbom", Type: rig.SBOM, Subject: subject, Tag: "root"}))
	return subject
}

func TestAGateJudgesAllThatCouldBeRun(t *testing.T) {
	t.Parallel()
	const layer = ocispec.MediaTypeImageLayer
	for name, c := range map[string]struct {
		passes    bool
		passenger func(gated) *oci.Manifest
	}{
		"a subject":             {false, func(g gated) *oci.Manifest { return g.sbomAsRoot(g.image("other", "")) }},
		"an artifact's subject": {false, func(g gated) *oci.Manifest { return g.sbomAsRoot(g.Put(rig.Artifact{Name: "chart"})) }},
		"the subject's subject": {false, func(g gated) *oci.Manifest {
			other := g.image("other", "")
			g.sbomAsRoot(g.Put(rig.Artifact{Name: "note", Subject: other}))
			return other
		}},
		"a signed subject":     {true, func(g gated) *oci.Manifest { return g.sbomAsRoot(g.sign(g.image("other", ""))) }},
		"under a cosign tag":   {false, func(g gated) *oci.Manifest { return g.image("other", g.tagOnRoot("", ".att")) }},
		"under a prefixed tag": {false, func(g gated) *oci.Manifest { return g.image("other", g.tagOnRoot("x-", ".sig")) }},
		"as a source image":    {false, func(g gated) *oci.Manifest { return g.image("other", g.tagOnRoot("", ".src")) }},
		"a true source image":  {true, func(g gated) *oci.Manifest { return g.container("sources", g.tagOnRoot("", ".src"), "{}", layer, nil) }},
		"a cosign signature": {true, func(g gated) *oci.Manifest {
			return g.container("payload", g.tagOnRoot("", ".sig"), "{}", "application/vnd.dev.cosign.simplesigning.v1+json", nil)
		}},
		"layers of a vague type": {false, func(g gated) *oci.Manifest {
			return g.container("other", g.tagOnRoot("", ".att"), `{"Cmd":["/app"]}`, "application/octet-stream", nil)
		}},
		"a file of a vague type": {true, func(g gated) *oci.Manifest {
			return g.container("other", g.tagOnRoot("", ".sbom"), "{}", "application/octet-stream", nil)
		}},
		"an image as a referrer": {false, func(g gated) *oci.Manifest { return g.container("other", "", "{}", layer, g.root()) }},
		"in an attached index": {false, func(g gated) *oci.Manifest {
			other := g.image("other", "")
			g.indexOnRoot(g.Index("", other))
			return other
		}},
		"in a signed attached index": {true, func(g gated) *oci.Manifest {
			other := g.image("other", "")
			g.sign(g.indexOnRoot(other))
			return other
		}},
		"the root in an attached index": {true, func(g gated) *oci.Manifest { return g.indexOnRoot(g.root()) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, sh := rig.Start(t, rig.InTurn(rig.Olareg())), newShell(t)
			g := gated{&rig.Seeder{T: t, Store: p.Repository("app")}}
			passenger := string(c.passenger(g).Digest)
			g.Commit()
			for to, line := range map[string][]string{
				"copied":   {"copy", "-r", p.Host + "/app:root", p.Host + "/copied:root", "--require=signature"},
				"synced":   {"sync", p.Host + "/app", p.Host + "/synced", "--require=signature"},
				"verified": {"copy", "-r", p.Host + "/app:root", p.Host + "/verified:root", "--verify=affix discover --require signature"},
			} {
				if c.passes {
					sh.affix(line...)
					sh.affix("resolve", p.Host+"/"+to+"@"+passenger)
					continue
				}
				sh.try(line...).exits(6, passenger+".*would be copied too")
				sh.try("resolve", p.Host+"/"+to+"@"+passenger).exits(3, "")
				sh.try("resolve", p.Host+"/"+to+":root").exits(3, "")
			}
		})
	}
}

func TestASubjectComesWithWhatLetItPass(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.InTurn(rig.Olareg())), newShell(t)
	g := gated{&rig.Seeder{T: t, Store: p.Repository("app")}}
	subject := g.sbomAsRoot(g.sign(g.image("other", "")))
	sh.affix("copy", "-r", p.Host+"/app:root", p.Host+"/to:root", "--require=signature")
	sh.affix("discover", p.Host+"/to@"+string(subject.Digest), "--require=signature")

	// A platform is vouched for by its signed index.
	g = gated{&rig.Seeder{T: t, Store: p.Repository("multi")}}
	g.sign(g.Index("v1", g.sbomAsRoot(g.image("platform", ""))))
	equal(t, "synced", sh.sync(0, p.Host+"/multi", p.Host+"/mirror", "--require=signature").statuses(), "root=copied v1=copied")
}

func TestAnImageIsAPlatformWhateverItsEntrySays(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.InTurn(rig.Olareg())), newShell(t)
	g := gated{&rig.Seeder{T: t, Store: p.Repository("app")}}
	good, bare := g.sign(g.image("good", "")), g.image("bare", "")
	g.Put(rig.Artifact{Name: "sbom", Type: rig.SBOM, Subject: good})
	attestation := g.container("statement", "", "{}", "application/vnd.in-toto+json", nil)
	for name, label := range map[string]oci.Descriptor{
		"attestation": {Annotations: map[string]string{"vnd.docker.reference.digest": string(good.Digest)}},
		"soci":        {Annotations: map[string]string{"com.amazon.soci.image-manifest-digest": string(good.Digest)}},
		"unknown":     {Platform: &ocispec.Platform{OS: "unknown", Architecture: "unknown"}},
	} {
		for child, code := range map[*oci.Manifest]int{bare: 6, g.Index("", bare): 6, attestation: 0} {
			label.MediaType, label.Digest, label.Size = child.MediaType, child.Digest, child.Size
			index, err := oci.Encode(oci.NewIndex([]oci.Descriptor{oci.Plain(good.Descriptor), label}))
			rig.Must(t, err)
			g.sign(g.Manifest(index, name))
			sh.try("copy", "-r", p.Host+"/app:"+name, p.Host+"/to", "--require=sbom").exits(code, "^$|sbom on")
			sh.try("copy", "-r", p.Host+"/app:"+name, p.Host+"/to", "--require=signature", "--children").exits(code, "^$|signature on")
		}
	}
}

func TestNoLayoutIsMadeForARefusedPassenger(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	g := gated{&rig.Seeder{T: t, Store: p.Repository("app")}}
	g.sbomAsRoot(g.image("unsigned", ""))
	g.Commit()
	sh.try("copy", "-r", "--require=signature", p.Host+"/app:root", "--to-oci-layout", "out:v1").exits(6, "is the subject of")
	_, err := os.Stat(sh.path("out"))
	equal(t, "the layout is absent", os.IsNotExist(err), true)
}
