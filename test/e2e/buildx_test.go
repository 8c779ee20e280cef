//go:build unix

package e2e

import (
	"fmt"
	"regexp"
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store"
	"github.com/affix-oci/affix/test/rig"
)

// built is an image as buildx pushes it, with an SBOM and provenance for each of three platforms.
type built struct {
	index                   *oci.Manifest
	platforms, attestations []string
}

// seedBuildx writes the attestations as images or, as newer releases do, as referrers too.
func seedBuildx(t *testing.T, s store.Store, asArtifacts bool) (b built) {
	seeder := &rig.Seeder{T: t, Store: s}
	image := func(doc ocispec.Manifest, config string) *oci.Manifest {
		doc.SchemaVersion, doc.MediaType, doc.Config = 2, ocispec.MediaTypeImageManifest, seeder.Blob([]byte(config))
		doc.Config.MediaType = ocispec.MediaTypeImageConfig
		if config == "{}" {
			doc.Config.MediaType = ocispec.MediaTypeEmptyJSON
		}
		m, err := oci.Encode(doc)
		rig.Must(t, err)
		return seeder.Manifest(m, "")
	}
	var entries, attestations []oci.Descriptor
	for _, arch := range []string{"amd64", "arm64", "s390x"} {
		platform := image(ocispec.Manifest{Layers: []oci.Descriptor{seeder.Blob([]byte(arch))}}, `{"os":"linux","architecture":"`+arch+`","created":"2020-01-01T00:00:00Z"}`)
		entry := platform.Descriptor
		entry.Platform = &ocispec.Platform{OS: "linux", Architecture: arch}
		doc, config := ocispec.Manifest{}, `{"os":"unknown","architecture":"unknown"}`
		for _, predicate := range []string{"https://spdx.dev/Document", "https://slsa.dev/provenance/v0.2"} {
			layer := seeder.Blob([]byte(predicate + " of " + arch))
			layer.MediaType, layer.Annotations = "application/vnd.in-toto+json", map[string]string{"in-toto.io/predicate-type": predicate}
			doc.Layers = append(doc.Layers, layer)
		}
		if asArtifacts {
			doc.ArtifactType, doc.Subject, config = "application/vnd.docker.attestation.manifest.v1+json", &platform.Descriptor, "{}"
		}
		attestation := image(doc, config).Descriptor
		attestation.Platform = &ocispec.Platform{OS: "unknown", Architecture: "unknown"}
		attestation.Annotations = map[string]string{"vnd.docker.reference.type": "attestation-manifest", "vnd.docker.reference.digest": string(platform.Digest)}
		entries, attestations = append(entries, entry), append(attestations, attestation)
		b.platforms, b.attestations = append(b.platforms, string(platform.Digest)), append(b.attestations, string(attestation.Digest))
	}
	index, err := oci.Encode(oci.NewIndex(append(entries, attestations...)))
	rig.Must(t, err)
	b.index = seeder.Manifest(index, "v1")
	seeder.Commit()
	return b
}

func TestBuildAttestations(t *testing.T) {
	t.Parallel()
	for _, asArtifacts := range []bool{false, true} {
		t.Run(fmt.Sprint("as artifacts: ", asArtifacts), func(t *testing.T) {
			p, sh := rig.Start(t, rig.Olareg()), newShell(t)
			b, app := seedBuildx(t, p.Repository("app"), asArtifacts), p.Host+"/app"
			found := sh.discover(app+":v1", "--children")
			equal(t, "children", len(found.Children), 3)
			for i, child := range found.Children {
				sameSet(t, "under the platform", child.digests(), b.attestations[i])
			}
			sameSet(t, "with --platform", sh.discover(app+":v1", "--platform", "linux/arm64").digests(), b.attestations[1])

			for _, where := range []string{"--children", "--platform=linux/amd64", "--depth=1"} {
				sh.affix("discover", app+":v1", where, "--require", "sbom", "--require", "provenance", "--require", "application/vnd.in-toto+json", "--require", "https://spdx.dev/Document")
				sh.try("discover", app+":v1", where, "--require", "signature").exits(6, "signature on")
			}
			sh.affix("manifest", "index", "create", app+":outer", "v1")
			sh.affix("discover", app+":outer", "--children", "--require", "sbom")
			pull := []string{"pull", app + ":v1", "--platform", "linux/arm64", "-o", "-", "--artifact-type"}
			equal(t, "SBOM", sh.affix(append(pull, "sbom")...), "https://spdx.dev/Document of arm64")
			equal(t, "provenance", sh.affix(append(pull, "provenance")...), "https://slsa.dev/provenance/v0.2 of arm64")
			sh.try("pull", app+":v1", "--artifact-type", "sbom").exits(3, "--platform")

			sh.affix("copy", "--platform", "linux/amd64,linux/s390x", app+":v1", p.Host+"/narrow:v1")
			sameSet(t, "narrowed", sh.discover(p.Host+"/narrow:v1", "--children").digests(), b.platforms[0], b.platforms[2], b.attestations[0], b.attestations[2])

			sh.affix("attach", app+":v1", "--children", "--replace", "--artifact-type", "application/vnd.in-toto+json", "-a", "k=v")
			sh.affix("repo", "prune", app, "--keep", "0", "-f")
			sh.try("manifest", "delete", "-f", app+"@"+b.attestations[0]).exits(2, "part of its index")
			sh.affix("manifest", "delete", "-rf", app+"@"+b.platforms[0])
			for _, d := range b.attestations {
				sh.affix("resolve", app+"@"+d)
			}
		})
	}
}

func TestAllTagsAtAGlance(t *testing.T) {
	eachStore(t, func(t *testing.T, sh *shell, at place) {
		source := rig.Start(t, rig.Olareg())
		seedBuildx(t, source.Repository("app"), false)
		sh.affix(append([]string{"copy", source.Host + "/app:v1", at.name + ":1.10"}, at.flags("to-")...)...)
		signed := sh.digest(at.args("push", "@:1.9,latest")...)
		sh.affix(at.args("attach", "@:1.9", "--artifact-type", rig.SBOM, "-a", "k=v")...)
		sh.affix(at.args("push", "@:"+tagOf(signed)+".sig", "-a", "k=v")...)
		table := func(flags ...string) string {
			text := sh.affix(at.args(append([]string{"discover", "--all-tags", "@"}, flags...)...)...)
			return regexp.MustCompile(` +[0-9a-f]{12} +(\d+y ago|just now|\d+m ago) +[\d.]+ (Ki)?B +| +`).ReplaceAllString(text, " ")
		}
		equal(t, "table", table(), "TAG DIGEST AGE SIZE ATTACHED\n1.9 sbom, signature\n1.10 sbom, provenance\nlatest sbom, signature\n"+
			"Total: 3.7 KiB in 3 tags, with shared layers counted once")
		equal(t, "platforms", table("--children", "--newest", "1"), "TAG PLATFORM DIGEST AGE SIZE ATTACHED\n1.10 - sbom, provenance\n"+
			"1.10 linux/amd64 sbom, provenance\n1.10 linux/arm64 sbom, provenance\n1.10 linux/s390x sbom, provenance\nTotal: 3.2 KiB in 1 tag, with shared layers counted once")

		table("--require", "sbom")
		table("--require", "signature", "--exclude", `1\.10`)
		got := sh.try(at.args("discover", "--all-tags", "@", "--require", "signature", "--format", "json")...)
		got.exits(6, `fall short:\n  1.10 lacks signature on \S+\n\z`)
		first := decode[struct {
			Tags []struct {
				Tag, Created   string
				Kinds, Missing []string
			}
		}](t, got.stdout).Tags[0]
		equal(t, "JSON", fmt.Sprint(first), "{1.10 2020-01-01T00:00:00Z [sbom provenance] [signature]}")
		sh.try(at.args("discover", "--all-tags", "@", "--require", "sbom", "--include", "none")...).exits(6, "no tag to check")
		sh.try(at.args("discover", "@:1.9", "--newest", "1")...).exits(2, "needs --all-tags")
	})
}
