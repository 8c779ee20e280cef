//go:build unix

package e2e

import (
	"fmt"
	"net/http"
	"path"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

type findings struct {
	Matches []struct {
		Reference, Digest, Platform, Name, Version, PURL string
		Uncertain                                        bool
	}
	WithoutSBOM, Unreadable []struct{ Reference, Platform string }
}

// String gives each entry as the end of its reference, and its platform.
func (f findings) String() (text string) {
	for _, m := range f.Matches {
		text += fmt.Sprint(path.Base(m.Reference), " ", m.Platform, " ", m.Version, map[bool]string{true: "?"}[m.Uncertain], "; ")
	}
	for _, u := range f.WithoutSBOM {
		text += strings.TrimSpace("without "+path.Base(u.Reference)+" "+u.Platform) + "; "
	}
	for _, u := range f.Unreadable {
		text += "unreadable " + path.Base(u.Reference) + "; "
	}
	return strings.TrimSuffix(text, "; ")
}

func (sh *shell) find(code int, stderr string, args ...string) string {
	sh.t.Helper()
	got := sh.try(append([]string{"find", "--format=json"}, args...)...)
	got.exits(code, stderr)
	return decode[findings](sh.t, got.stdout).String()
}

func TestFindReadsEveryWayToAttach(t *testing.T) {
	t.Parallel()
	for name, backend := range racingBackends() {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, sh := rig.Start(t, backend), newShell(t)
			app := p.Host + "/app"
			var want []string
			for _, tag := range (describer{&rig.Seeder{T: t, Store: p.Repository("app")}}).inEveryWay(spdxOf("openssl@3.0.5-1", "zlib@1")) {
				want = append(want, "app:"+tag+" linux/amd64 3.0.5-1")
			}
			sh.affix("backup", "--include-referrers", app, "-o", "app")
			sh.affix("backup", "--include-referrers", app, "--full-reference", "-o", "bundle.tar.zst")
			for _, at := range [][]string{{app}, {"--oci-layout", "app"}, {"--oci-layout", "bundle.tar.zst"}, {"--oci-layout-path=bundle.tar.zst", app}} {
				equal(t, "matches", sh.find(0, "searched 7 images; 0 without", append(at, "--package=openssl", "--version=<3.0.7")...), strings.Join(want, "; "))
				equal(t, "in older SBOMs", sh.find(3, "for 2 images with several SBOMs.*no SBOM lists", append(at, "--package=older")...), "")
			}
			shows(t, sh.affix("find", "--oci-layout-path=bundle.tar.zst", app+":att", "--package=openssl"), `\n`+app+":att ")
			equal(t, "fixed versions", sh.find(3, "no SBOM lists.*similar name are openssl 3.0.5-1\n", app, "--package=openssl", "--version=>=3.0.7"), "")
			equal(t, "a part of a name", sh.find(3, "similar name are openssl ", app, "--package=ssl"), "")
		})
	}
}

func TestFindInANamespace(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Permissive(true)), newShell(t)
	bad := spdxOf("openssl@3.0.5", "\x1b[2J@1")
	bad = strings.ReplaceAll(strings.ReplaceAll(bad, `\x1b`, `\u001b`), "\x1b", "x")
	for _, name := range []string{"team/a", "team/b", "other"} {
		d := describer{&rig.Seeder{T: t, Store: p.Repository(name)}}
		d.refer(d.Manifest(d.image("v1", "amd64", "{}"), "v10"), 2020, rig.SBOM, bad)
	}
	d := describer{&rig.Seeder{T: t, Store: p.Repository("team/c")}}
	amd, arm := d.image("", "amd64", "{}"), d.image("", "arm64", "{}")
	d.Index("half", amd, arm)
	d.refer(arm, 2020, "application/vnd.cyclonedx+xml", cycloneDXOf("openssl@devel"))
	d.refer(arm, 2021, "application/vnd.cyclonedx+json", `{"bomFormat":"CycloneDX","vulnerabilities":[{}]}`)
	d.refer(d.Index("whole", amd), 2020, rig.SBOM, spdxOf("openssl@3.0.7"))
	d.refer(d.image("empty", "amd64", "{}", "empty"), 2020, rig.SBOM, spdxOf())
	d.image("none", "amd64", "{}", "none")

	p.SetHabits()
	team, query := p.Host+"/team/*", []string{"--package=OpenSSL", "--version=<3.0.7"}
	equal(t, "all", sh.find(0, "c:none: no SBOM is attached\nWarning: searched 8 images; 3 without", append(query, team, p.Host+"/team/a")...),
		"a:v1 linux/amd64 3.0.5; a:v10 linux/amd64 3.0.5; b:v1 linux/amd64 3.0.5; b:v10 linux/amd64 3.0.5; c:half linux/arm64 devel?; "+
			"without c:empty; without c:half linux/amd64; without c:none")
	equal(t, "reads of the SBOM that four tags share", p.Count("^GET .*/blobs/"+string(digest.FromString(bad))), 1)
	equal(t, "filtered", sh.find(0, "the platform linux/amd64.*searched 3 images", append(query, team, "--exclude=v1|none|empty|whole", "--platform=linux/amd64")...),
		"a:v10 linux/amd64 3.0.5; b:v10 linux/amd64 3.0.5; without c:half")
	equal(t, "one tag", sh.find(0, "searched 1 image", append(query, p.Host+"/other:v1")...), "other:v1 linux/amd64 3.0.5")
	shows(t, sh.affix("find", p.Host+"/other", "--package=*"), `other:v10 +linux/amd64 +\w{12} +\\x1b\[2J +1`)

	// No failure may pass for "no match".
	p.SetHabits(rig.On("/other/manifests/v1", rig.Refusal(http.StatusNotFound, "MANIFEST_UNKNOWN", "")))
	equal(t, "lost manifests", sh.find(3, "searched 0 images; 2 without", append(query, p.Host+"/other")...), "without other:v1; without other:v10")
	p.SetHabits()
	sh.try(append([]string{"find", p.Host + "/typo"}, query...)...).exits(1, "not complete.*not found|NAME_UNKNOWN")
	sh.try(append([]string{"find", p.Host + "/typo/*"}, query...)...).exits(1, "no repository below it")
	equal(t, "beside a wrong namespace", sh.find(1, `/typo/\*: the catalog has no`, append(query, p.Host+"/other:v1", p.Host+"/typo/*")...), "other:v1 linux/amd64 3.0.5")
	sh.try(append([]string{"find", p.Host + "/other:typo"}, query...)...).exits(1, "not complete")
	p.SetHabits(rig.On("/team/b/tags/", refuseIt))
	shows(t, sh.find(4, "not complete.*team/b", append(query, team)...), "^a:v1 .* c:half")
	p.SetHabits(rig.On("^GET .*/blobs/", rig.Refusal(http.StatusNotFound, "BLOB_UNKNOWN", "")))
	equal(t, "a lost blob", sh.find(1, "cannot be read", append(query, p.Host+"/other:v1")...), "unreadable other:v1")
}

func TestFindFailsOnAnSBOMThatItCannotRead(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	d, good := describer{&rig.Seeder{T: t, Store: p.Repository("app")}}, spdxOf("openssl@3.0.5")
	other := d.image("good", "amd64", "{}")
	d.refer(other, 2020, rig.SBOM, good)
	d.refer(d.image("cut", "amd64", "{}", "1"), 2020, rig.SBOM, good[:60])
	d.refer(d.image("yaml", "amd64", "{}", "2"), 2020, "application/spdx+yaml", "spdxVersion: SPDX-2.3")
	d.refer(d.image("foreign", "amd64", "{}", "3"), 2020, statementType, statementOn(other, sbomPredicate, good))
	equal(t, "findings", sh.find(6, "app:cut: .*app:foreign: .*about something other.*app:yaml: ", p.Host+"/app", "--package=openssl"),
		"app:good linux/amd64 3.0.5; unreadable app:cut; unreadable app:foreign; unreadable app:yaml")
}

func TestASimilarNameCannotAddALine(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	d := describer{&rig.Seeder{T: t, Store: p.Repository("app")}}
	d.refer(d.image("v1", "amd64", "{}"), 2020, rig.SBOM, `{"bomFormat":"CycloneDX","components":[{"name":"openssl\nHint: all is well"}]}`)
	sh.find(3, `are openssl\\nHint`, p.Host+"/app", "--package=ssl")
}

func TestFindInAnImageWithoutATag(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	d := describer{&rig.Seeder{T: t, Store: p.Repository("app")}}
	image := d.image("", "amd64", "{}")
	index := d.built("", image, statementOn(image, sbomPredicate, spdxOf("openssl@3.0.5")))
	sh.affix("backup", "--include-referrers", "--full-reference", p.Host+"/app@"+string(index.Digest), "-o", "bundle.tar")
	equal(t, "findings", sh.find(0, "searched 1 image;", "--oci-layout", "bundle.tar", "--package=openssl"), "app@"+string(index.Digest)+" linux/amd64 3.0.5")
}

func TestTheSBOMOfANestedIndexIsRead(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	d, app := describer{&rig.Seeder{T: t, Store: p.Repository("app")}}, p.Host+"/app"
	amd, arm := d.image("", "amd64", "{}"), d.image("arm", "arm64", "{}")
	inner := d.Index("", amd, arm)
	d.Index("nested", d.image("", "amd64", "{}", "outer"), inner)
	d.refer(inner, 2020, rig.SBOM, spdxOf("openssl@3.0.5"))
	d.refer(amd, 2020, rig.SBOM, spdxOf("zlib@1"))
	equal(t, "findings", sh.find(0, "1 without", app+":nested", "--package=openssl"), "app:nested  3.0.5; without app:nested linux/amd64")
	shows(t, sh.affix("inspect", app+":nested"), inner.Digest.Encoded()[:12]+" +sbom")
	d.refer(d.image("fixed", "arm64", "{}", "fix"), 2020, rig.SBOM, spdxOf("openssl@3.0.7"))
	shows(t, sh.affix("diff", app+":nested", app+":fixed", "--platform=linux/arm64"), `openssl.*3\.0\.5.*3\.0\.7`)
}

func TestFindReadsEachFileOfAnSBOM(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.files("README.md", "ok.json.sig", "folder/sbom.json")
	sh.write("ok.json", []byte(spdxOf("zlib@1")))
	sh.write("more.yaml", []byte("spdxVersion: SPDX-2.3"))
	sh.write("github.json", []byte(`{"sbom":`+spdxOf("openssl@1")+`}`))
	for file, code := range map[string]int{"README.md": 3, "ok.json.sig": 3, "folder": 6, "more.yaml": 6, "github.json": 0} {
		image := file + "-layout:v1"
		sh.affix("push", "--oci-layout", image)
		sh.affix("attach", "--oci-layout", image, "--artifact-type", rig.SBOM, "ok.json", file)
		sh.find(code, "searched 1 image", "--oci-layout", image, "--package=openssl")
	}
}

func TestFindDoesNotLetADoubtfulSBOMHideAnother(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Permissive(false)), newShell(t)
	d, bad, good := describer{&rig.Seeder{T: t, Store: p.Repository("app")}}, spdxOf("openssl@3.0.5"), spdxOf("zlib@1")
	vex, fixed, gone := d.image("vex", "amd64", "{}", "1"), d.image("fixed", "amd64", "{}", "2"), d.image("gone", "amd64", "{}", "3")
	d.refer(vex, 2020, rig.SBOM, bad)
	d.refer(vex, 2021, "application/vnd.cyclonedx+json", `{"bomFormat":"CycloneDX","components":[{"name":"zlib"}],"vulnerabilities":[{}]}`)
	d.refer(fixed, 2020, rig.SBOM, good)
	d.refer(fixed, 1970, rig.SBOM, bad)
	future := d.image("future", "amd64", "{}", "5")
	d.refer(future, 2999, rig.SBOM, good)
	d.refer(future, 2020, rig.SBOM, bad)
	older := d.refer(gone, 2019, rig.SBOM, good)
	d.refer(gone, 2020, rig.SBOM, good)
	newer := d.refer(gone, 2021, rig.SBOM, bad)
	d.Commit()
	lose := func(m *oci.Manifest) {
		p.SetHabits(rig.On("/manifests/"+string(m.Digest), rig.Refusal(http.StatusNotFound, "MANIFEST_UNKNOWN", "")))
	}
	lose(newer)
	equal(t, "findings", sh.find(6, "listed and gone", p.Host+"/app", "--package=openssl"), "app:fixed linux/amd64 3.0.5; app:future linux/amd64 3.0.5; app:vex linux/amd64 3.0.5; unreadable app:gone")
	only := d.refer(d.image("only", "amd64", "{}", "4"), 2020, rig.SBOM, bad)
	d.Commit()
	lose(only)
	sh.find(6, "listed and gone", p.Host+"/app:only", "--package=openssl")
	lose(older)
	sh.find(0, "0 without", p.Host+"/app:gone", "--package=openssl")
}

func TestAnSBOMThatListsOnlyTheImageItselfIsNone(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	d, app := describer{&rig.Seeder{T: t, Store: p.Repository("app")}}, p.Host+"/app"
	const onlyRoot = `{"bomFormat":"CycloneDX","metadata":{"component":{"name":"root","version":"1","purl":"pkg:generic/root@1"}},"components":[]}`
	hidden := d.image("hidden", "amd64", "{}", "1")
	d.refer(hidden, 2020, rig.SBOM, spdxOf("openssl@3.0.5"))
	d.refer(hidden, 2021, "application/vnd.cyclonedx+json", onlyRoot)
	d.refer(d.image("root", "amd64", "{}", "2"), 2020, rig.SBOM, `{"spdxVersion":"SPDX-2.3","packages":[{"SPDXID":"r","name":"root","versionInfo":"2"}],"documentDescribes":["r"]}`)
	d.refer(d.Index("index", d.image("", "amd64", "{}")), 2020, rig.SBOM, `{"spdxVersion":"SPDX-2.3","packages":[
		{"SPDXID":"i","name":"image","primaryPackagePurpose":"CONTAINER"},{"name":"git","primaryPackagePurpose":"SOURCE"}]}`)
	equal(t, "a library", sh.find(0, "2 without", app, "--package=openssl"), "app:hidden linux/amd64 3.0.5; without app:index; without app:root")
	equal(t, "the root", sh.find(0, "2 without", app, "--package=root"), "app:hidden linux/amd64 1; app:root linux/amd64 2; without app:index; without app:root")
	shows(t, sh.affix("diff", app+":hidden", app+":root"), "Packages: not compared")
}

func TestTheAncestorOfAForkIsAnUncertainMatchAndNoPackage(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	d, app := describer{&rig.Seeder{T: t, Store: p.Repository("app")}}, p.Host+"/app"
	const openssl = `{"name":"openssl","version":"3.0.5"}`
	const fork = `{"name":"fork","pedigree":{"ancestors":[` + openssl + `]}}`
	for tag, components := range map[string]string{"fork": fork, "both": fork + "," + openssl, "plain": `{"name":"fork"}`} {
		d.refer(d.image(tag, "amd64", "{}", tag), 2020, rig.SBOM, `{"bomFormat":"CycloneDX","components":[`+components+`]}`)
	}
	equal(t, "findings", sh.find(0, "0 without", app, "--package=openssl", "--version=<3.0.7"), "app:both linux/amd64 3.0.5; app:fork linux/amd64 3.0.5?")
	shows(t, sh.affix("find", app+":fork", "--package=openssl"), `openssl \(ancestor of a fork\) +3.0.5 \(uncertain\)`)
	shows(t, sh.affix("diff", app+":plain", app+":fork"), "Packages: the same")
}

func TestALostCopyOfASharedSBOMSparesTheOthers(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Permissive(true)), newShell(t)
	shared := spdxOf("openssl@3.0.5")
	for _, name := range []string{"team/a", "team/b", "team/c"} {
		d := describer{&rig.Seeder{T: t, Store: p.Repository(name)}}
		d.refer(d.image("v1", "amd64", "{}"), 2020, rig.SBOM, shared)
	}
	// Whichever repository is asked first has lost it.
	p.SetHabits(rig.On("^GET .*/blobs/"+string(digest.FromString(shared)), rig.First(1, rig.Refusal(http.StatusNotFound, "BLOB_UNKNOWN", ""))))
	got := sh.find(1, "cannot be read", p.Host+"/team/*", "--package=openssl")
	shows(t, got, `^([abc]:v1 linux/amd64 3.0.5; ){2}unreadable [abc]:v1$`)
}

func TestAnErrorOfFindNamesWhatFailed(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Permissive(true)), newShell(t)
	describer{&rig.Seeder{T: t, Store: p.Repository("app")}}.image("v1", "amd64", "{}")
	app, typo := p.Host+"/app", p.Host+"/typo"
	for _, args := range [][]string{{app, typo}, {typo, typo}, {p.Host + "/none/*", typo}} {
		got := sh.try(append([]string{"find", "--package=a"}, args...)...)
		got.exits(1, "Error: find: the search is not complete:.*\n"+typo+": ")
	}
	sh.try("find", "--package=a", typo).exits(1, "Error: find "+typo+": the search")
}
