//go:build unix

package e2e

import (
	"fmt"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

type changes[T any] struct{ Added, Removed, Changed []T }

type named struct {
	Name, Kind, Version, From, To, Platform string
	Platforms                               []string
}

func (n named) String() string {
	return n.Name + n.Kind + n.Platform + n.Version + n.From + n.To + fmt.Sprint(len(n.Platforms))
}

type difference struct {
	Differs                              bool
	Platforms                            changes[string]
	Layers                               struct{ Shared, New, Removed, BytesToPull int }
	Config, Files, Attachments, Packages changes[named]
	WithoutSBOM                          []struct{ Reference string }
}

func (sh *shell) diff(args ...string) difference {
	sh.t.Helper()
	return decode[difference](sh.t, sh.affix(append([]string{"diff", "--format=json"}, args...)...))
}

func TestDiff(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	d, app := describer{&rig.Seeder{T: t, Store: p.Repository("app")}}, p.Host+"/app"
	const before, after = `{"Env":["A=1","B=1"],"User":"","Cmd":["a"]}`, `{"Env":["A=2"],"User":"app","Cmd":["a"],"ExposedPorts":{"80/tcp":{}}}`
	amd1, arm1 := d.image("", "amd64", before, "base", "one"), d.image("", "arm64", before, "base")
	amd2, arm2 := d.image("single", "amd64", after, "base", "second"), d.image("", "arm64", after, "base")
	d.refer(d.Index("v1", amd1, arm1), 2020, notation, "signature")
	d.Index("v2", amd2, arm2, d.image("", "arm", after))
	d.refer(amd1, 2020, rig.SBOM, spdxOf("kept@1", "gone@1", "openssl@3.0.5"))
	d.refer(arm1, 2020, rig.SBOM, spdxOf("kept@1", "openssl@3.0.5"))
	d.refer(amd2, 2020, "application/vnd.cyclonedx+xml", cycloneDXOf("kept@1", "new@2", "openssl@3.0.7"))
	d.attestUnderTag(arm2, statementOn(arm2, sbomPredicate, spdxOf("kept@1", "new@2", "openssl@3.0.7")), statementOn(arm2, provenancePredicate, "{}"))
	d.Commit()
	sh.affix("copy", "-r", app+":v2", "--to-oci-layout", "layout:v2")
	sh.affix("copy", app+":v2", "--to-oci-layout", "bare:v2")

	got := sh.diff(app+":v1", "--to-oci-layout", "layout:v2")
	equal(t, "platforms", fmt.Sprint(got.Platforms), "{[linux/arm] [] [linux/amd64 linux/arm64]}")
	equal(t, "layers", fmt.Sprint(got.Layers), "{1 1 1 6}")
	equal(t, "config", fmt.Sprint(got.Config), "{[port 80/tcp2 userapp2] [env B12] [env A122]}")
	equal(t, "attachments", fmt.Sprint(got.Attachments), "{[provenancelinux/arm640] [signature0] []}")
	equal(t, "packages", fmt.Sprint(got.Packages), "{[new22] [gone11] [openssl3.0.53.0.72]}")
	shows(t, sh.affix("diff", app+":v1", app+":v2"), `- gone +1 +\(linux/amd64\)`, `~ openssl +3.0.5 -> 3.0.7\n?$`, `1 new \(6 B to pull\)`)
	equal(t, "one platform", fmt.Sprint(sh.diff(app+":v1", app+":v2", "--platform=linux/arm64").Packages), "{[new21] [] [openssl3.0.53.0.71]}")
	equal(t, "an index and an image", fmt.Sprint(sh.diff(app+":v1", app+":single").Packages), "{[new21] [gone11] [openssl3.0.53.0.71]}")

	got = sh.diff(app+":v1", "--to-oci-layout", "bare:v2")
	equal(t, "without an SBOM", fmt.Sprint(got.Packages, got.WithoutSBOM), "{[] [] []} [{bare:v2} {bare:v2}]")
	sh.try("diff", "--oci-layout", "bare:v2", "layout:v2").exits(0, "the packages of bare:v2 linux/amd64 are not compared: no SBOM")

	sh.affix("diff", "--check", app+":v2", "--to-oci-layout", "layout:v2")
	sh.try("diff", "--check", app+":v2", "--to-oci-layout", "bare:v2").exits(6, "the two differ")
	sh.try("diff", "--check", app+":v1", app+":v2").exits(6, "the two differ")
	d.refer(amd2, 2021, rig.SBOM, "{")
	sh.try("diff", app+":v1", app+":v2").exits(6, "app:v2 linux/amd64: the SBOM .* cannot be read")
}

func TestDiffOfArtifacts(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.files("kept", "gone", "changed", "new")
	sh.affix("push", "--oci-layout", "layout:v1", "kept", "gone", "changed", "--reproducible")
	sh.write("changed", []byte("other"))
	sh.affix("push", "--oci-layout", "layout:v2", "kept", "new", "changed", "--reproducible")
	shows(t, sh.affix("diff", "--oci-layout", "layout:v1", "layout:v2"), `Files\n  \+ new\n  - gone\n  ~ changed\n`, "Packages: not compared")
}

func TestDiffCheckSeesWhatACopyHasLost(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	seed := func(name, sbom string, isSigned, isNested bool) {
		d := describer{&rig.Seeder{T: t, Store: p.Repository(name)}}
		image := d.image("", "amd64", "{}")
		inner := d.Index("", image)
		d.Index("v1", inner)
		if attached := d.refer(image, 2020, rig.SBOM, sbom); isSigned {
			d.refer(attached, 2020, "application/vnd.cncf.notary.signature", "signature")
		}
		if isNested {
			d.refer(inner, 2020, "application/vnd.cncf.notary.signature", "signature")
		}
	}
	seed("whole", spdxOf("a@1"), true, true)
	seed("same", spdxOf("a@1"), true, true)
	seed("empty", spdxOf(), true, true)
	seed("unsigned", spdxOf("a@1"), false, true)
	seed("inner", spdxOf("a@1"), true, false)
	sh.affix("diff", "--check", p.Host+"/whole:v1", p.Host+"/same:v1")
	for name, want := range map[string]string{"empty": "not compared", "unsigned": "- signature on sbom", "inner": `- signature *\n`} {
		got := sh.try("diff", "--check", p.Host+"/whole:v1", p.Host+"/"+name+":v1")
		got.exits(6, "differ")
		shows(t, got.stdout, want)
	}
}

func TestDiffCheckSeesALostPlatform(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	d, app := describer{&rig.Seeder{T: t, Store: p.Repository("app")}}, p.Host+"/app:v1"
	arm := d.image("", "arm64", "{}")
	d.Index("v1", d.image("", "amd64", "{}"), arm)
	sh.affix("copy", app, "--to-oci-layout", "whole:v1")
	p.SetHabits(rig.On("/manifests/"+string(arm.Digest), rig.Refusal(404, "MANIFEST_UNKNOWN", "")))
	for _, sides := range [][]string{{app, "--to-oci-layout", "whole:v1"}, {"--from-oci-layout", "whole:v1", app}} {
		got := sh.try(append([]string{"diff", "--check"}, sides...)...)
		got.exits(6, "lacks its platform linux/arm64.*the two differ")
		shows(t, got.stdout, "~ linux/arm64")
	}
	sh.affix("diff", "--check", app, app)
}

func TestDiffReadsTheSBOMOfEachSide(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	d, app := describer{&rig.Seeder{T: t, Store: p.Repository("app")}}, p.Host+"/app:v1"
	attached := d.refer(d.image("v1", "amd64", "{}"), 2020, rig.SBOM, spdxOf("a@1"))
	sh.affix("copy", "-r", app, "--to-oci-layout", "whole:v1")
	p.SetHabits(rig.On("/blobs/"+string(attached.Layers[0].Digest), rig.Refusal(404, "BLOB_UNKNOWN", "")))
	for _, sides := range [][]string{{app, "--to-oci-layout", "whole:v1"}, {"--from-oci-layout", "whole:v1", app}} {
		got := sh.try(append([]string{"diff", "--check", "--format=json"}, sides...)...)
		got.exits(3, "app:v1 linux/amd64: the SBOM .* cannot be read")
		equal(t, "the side that lacks it", fmt.Sprint(decode[difference](t, got.stdout).WithoutSBOM), "[{"+app+"}]")
	}
}

func TestDiffTellsApartPackagesOfOneName(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	d, app := describer{&rig.Seeder{T: t, Store: p.Repository("app")}}, p.Host+"/app"
	for _, ecosystem := range []string{"npm", "pypi"} {
		d.refer(d.image(ecosystem, "amd64", "{}", ecosystem), 2020, rig.SBOM, `{"bomFormat":"CycloneDX","components":[{"purl":"pkg:`+ecosystem+`/x@1"}]}`)
	}
	got := sh.affix("diff", app+":npm", app+":pypi")
	shows(t, got, `\+ pkg:pypi/x@1`)
	shows(t, got, `- pkg:npm/x@1`)
}

func TestDiffAndInspectOfAnImageWithoutItsConfig(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	describer{&rig.Seeder{T: t, Store: p.Repository("app")}}.image("v1", "amd64", "{}")
	sh.affix("copy", p.Host+"/app:v1", "--to-oci-layout", "whole:v1")
	p.SetHabits(rig.On("/blobs/", rig.Refusal(404, "BLOB_UNKNOWN", "")))
	shows(t, sh.affix("diff", p.Host+"/app:v1", "--to-oci-layout", "whole:v1"), `\w{12}\n\nPackages: not compared`)
	shows(t, sh.affix("inspect", p.Host+"/app:v1"), `Type +application/vnd.oci.image.manifest`)
}

func TestDiffReadsBothSBOMsOfOneDate(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	for name, packages := range map[string][]string{"a": {"a@1"}, "b": {"b@1"}, "both": {"a@1", "b@1"}} {
		d := describer{&rig.Seeder{T: t, Store: p.Repository(name)}}
		for _, one := range packages {
			d.refer(d.image("v1", "amd64", "{}"), 2020, rig.SBOM, spdxOf(one))
		}
	}
	for _, name := range []string{"a", "b"} {
		sh.try("diff", "--check", p.Host+"/"+name+":v1", p.Host+"/both:v1").exits(6, "differ")
	}
}

func TestDiffWithoutACommonPlatform(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	d, app := describer{&rig.Seeder{T: t, Store: p.Repository("app")}}, p.Host+"/app"
	d.Index("two", d.image("", "amd64", "{}"), d.image("", "arm64", "{}"))
	d.image("other", "s390x", "{}")
	sh.affix("manifest", "index", "create", app+":one", "other")
	got := sh.try("diff", app+":two", app+":one")
	got.exits(0, "^$")
	shows(t, got.stdout, "no platform in common")
}

func TestDiffShowsWhatDiffersAtOneVersion(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	d, app := describer{&rig.Seeder{T: t, Store: p.Repository("app")}}, p.Host+"/app"
	for _, vendor := range []string{"debian", "ubuntu"} {
		d.refer(d.image(vendor, "amd64", "{}", vendor), 2020, rig.SBOM,
			`{"bomFormat":"CycloneDX","components":[{"purl":"pkg:deb/`+vendor+`/x@1"},{"group":"`+vendor+`","name":"y"}]}`)
	}
	shows(t, sh.affix("diff", app+":debian", app+":ubuntu"), `\+ ubuntu:y`, `- debian:y`, `~ x +pkg:deb/debian/x@1 -> pkg:deb/ubuntu/x@1`)
}
