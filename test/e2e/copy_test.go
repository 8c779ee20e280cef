package e2e

import (
	"slices"
	"strings"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

// place is a store as a command line names it.
type place struct {
	name     string
	isLayout bool
}

func (p place) flags(prefix string) []string {
	if p.isLayout {
		return []string{"--" + prefix + "oci-layout"}
	}
	return nil
}

// args returns a command line for this place, with @ standing for its name.
func (p place) args(words ...string) []string {
	for i, word := range words {
		if rest, ok := strings.CutPrefix(word, "@"); ok {
			words[i] = p.name + rest
		}
	}
	return append(words, p.flags("")...)
}

func newPlace(t *testing.T, backend rig.Backend) place {
	if backend == nil {
		return place{t.TempDir(), true}
	}
	return place{name: rig.Start(t, backend).Host + "/app"}
}

func TestCopyMatrix(t *testing.T) {
	t.Parallel()
	stores := map[string]map[string]rig.Backend{
		"max":  {"layout": nil},
		"none": {"layout": nil, "api": rig.Permissive(true), "tags": rig.Permissive(false)},
	}
	for name, backend := range backends {
		if name != "artifacts" {
			stores["max"][name] = backend
		}
	}
	for compatibility, kinds := range stores {
		for fromName, fromBackend := range kinds {
			t.Run(compatibility+"/"+fromName, func(t *testing.T) {
				t.Parallel()
				sh, from := newShell(t), newPlace(t, fromBackend)
				sh.env = append(sh.env, "AFFIX_COMPATIBILITY="+compatibility)
				want := buildRelease(sh, from)
				for toName, toBackend := range kinds {
					t.Log("to", toName)
					to := newPlace(t, toBackend)
					copyArgs := slices.Concat([]string{"copy", from.name + ":v1", to.name + ":v1,stable"}, from.flags("from-"), to.flags("to-"))
					root := sh.digest(copyArgs...)
					equal(t, "digest", root, sh.affix(from.args("resolve", "@:v1")...))
					equal(t, "referrers without -r", len(sh.discover(to.args("@:stable")...).Referrers), 0)
					local := sh.digest(to.args("attach", "@:v1", "--artifact-type", "a/local", "file")...)
					sh.affix(append(copyArgs, "-r")...)
					sameSet(t, "tree", sh.discover(to.args("@:stable", "--children")...).digests(), append(want, local)...)
					sh.affix(to.args("repo", "check", "@")...)
				}
			})
		}
	}
}

// buildRelease makes an index of an index of a manifest, with attachments at every level.
func buildRelease(sh *shell, at place) []string {
	sh.files("file", "cosign")
	leaf := sh.digest(at.args("push", "@:leaf", "file")...)
	sh.affix(at.args("manifest", "index", "create", "@:inner", "leaf")...)
	sh.affix(at.args("manifest", "index", "create", "@:v1", "inner")...)
	for _, tag := range []string{"leaf", "inner", "v1"} {
		sbom := sh.digest(at.args("attach", "@:"+tag, "--artifact-type", rig.SBOM, "file")...)
		sh.affix(at.args("attach", "@@"+sbom, "--artifact-type", rig.Signature, "file")...)
	}
	sh.affix(at.args("push", "@:"+strings.Replace(leaf, ":", "-", 1)+".sig", "cosign")...)
	all := sh.discover(at.args("@:v1", "--children")...).digests()
	equal(sh.t, "manifests in the source", len(all), 9)
	return slices.Clip(all)
}

func TestRepeatedCopyAddsWhatIsMissing(t *testing.T) {
	t.Parallel()
	from, to, sh := rig.Start(t, rig.Olareg()), rig.Start(t, rig.Olareg(rig.NoAPI)), newShell(t)
	root := (&rig.Seeder{T: t, Store: from.Repository("app")}).Release("v1", 2, 2)
	source, target := from.Host+"/app:v1", to.Host+"/app:v1"
	want := sh.discover(source, "--children").digests()
	sh.affix("copy", "-r", source, target)
	equal(t, "writes of referrers tags, one for each subject", to.Count("PUT .*/manifests/sha256-"), 3+6)

	sh.affix("manifest", "delete", "-f", to.Host+"/app:"+strings.Replace(string(root.Digest), ":", "-", 1))
	to.SetHabits()
	sh.affix("copy", "-r", source, target)
	sameSet(t, "tree", sh.discover(target, "--children").digests(), want...)
	equal(t, "blob requests", to.Count("/blobs/"), 0)
	equal(t, "writes of referrers tags", to.Count("PUT .*/manifests/sha256-"), 1)
}

func TestCopyKeepsTheCosignSignaturesOfBothSides(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.files("ours", "theirs")
	tag := strings.Replace(sh.digest("push", "--oci-layout", "from:v1"), ":", "-", 1) + ".sig"
	copyArgs := []string{"copy", "-r", "--from-oci-layout", "from:v1", "--to-oci-layout", "to:v1"}
	sh.affix(copyArgs...)
	sh.affix("push", "--oci-layout", "from:"+tag, "ours")
	sh.affix("push", "--oci-layout", "to:"+tag, "theirs")
	sh.try(copyArgs...).exits(0, "both sides")
	sh.affix(copyArgs...)
	equal(t, "layers", sh.affix("manifest", "fetch", "--oci-layout", "to:"+tag, "--format", "go-template={{len .content.layers}}"), "2")
}

// olareg keeps each repository as a layout, with its own spelling of the annotation.
func TestALayoutThatOlaregWrote(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	app := rig.Start(t, rig.Olareg(rig.OnDisk(sh.dir))).Host + "/app:v1"
	sh.affix("push", app)
	served := sh.digest("attach", app, "--artifact-type", "a/served", "-a", "k=v")
	local := sh.digest("attach", "--oci-layout", "app:v1", "--artifact-type", "a/local", "-a", "k=v")
	sameSet(t, "in the layout", sh.discover("--oci-layout", "app:v1").digests(), served, local)
	sameSet(t, "served again", sh.discover(rig.Start(t, rig.Olareg(rig.OnDisk(sh.dir))).Host+"/app:v1").digests(), served, local)
}
