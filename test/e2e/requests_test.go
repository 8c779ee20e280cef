//go:build unix

package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

// Hosted registries meter manifest GETs, so these tests count them.
const manifestGETs = "^GET .*/manifests/"

func TestDiscoverReadsOnlyWhatItMust(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	(&rig.Seeder{T: t, Store: p.Repository("app")}).Release("v1", 4, 3)
	app := p.Host + "/app:v1"
	reads := func(found int, flags ...string) int {
		p.SetHabits()
		equal(t, fmt.Sprint("found with ", flags), len(sh.discover(append(flags, app)...).digests()), found)
		return p.Count(manifestGETs)
	}
	equal(t, "plain", reads(6), 0)
	equal(t, "by type", reads(3, "--artifact-type", rig.SBOM), 0)
	equal(t, "with children", reads(34, "--children"), 1)
	equal(t, "a gate", reads(6, "--require", rig.SBOM), 7)

	// A gate is not passed on the word of a list.
	p.SetHabits(rig.On("/referrers/", rig.Rewrite(func(_ *http.Request, answer *httptest.ResponseRecorder) {
		answer.Body = bytes.NewBufferString(strings.ReplaceAll(answer.Body.String(), rig.SBOM, "application/sarif+json"))
	})))
	sh.try("discover", app, "--require", "scan").exits(6, "")
	sh.try("pull", app, "--artifact-type", "scan", "--latest").exits(3, "")
}

func TestACopyReadsOnlyWhatTheTargetLacks(t *testing.T) {
	t.Parallel()
	from, to, sh := rig.Start(t, rig.Olareg()), rig.Start(t, rig.Olareg()), newShell(t)
	seeder := &rig.Seeder{T: t, Store: from.Repository("app")}
	index := seeder.Release("v1", 4, 3)
	seeder.Put(rig.Artifact{Name: "cosign", Tag: attachment.CosignTags(index.Digest)[0]})
	copyWith := func(flags ...string) (reads, writes int) {
		from.SetHabits()
		to.SetHabits()
		sh.affix(append([]string{"copy", from.Host + "/app:v1", to.Host + "/app:v1"}, flags...)...)
		return from.Count(manifestGETs) + to.Count(manifestGETs), to.Count("^(PUT|POST)")
	}
	copyWith("-r")
	for flags, want := range map[string]int{"": 0, "-r": 1} {
		reads, writes := copyWith(strings.Fields(flags)...)
		equal(t, "reads of a repeat with "+flags, reads, want)
		equal(t, "writes", writes, 0)
	}

	// What is attached later, and what the target has lost, are both found.
	all := sh.discover(from.Host+"/app:v1", "--children")
	late := sh.digest("attach", from.Host+"/app@"+all.Children[0].Referrers[0].Digest, "--artifact-type", "a/late", "-a", "k=v")
	sh.affix("manifest", "delete", "-f", to.Host+"/app@"+all.Children[1].Referrers[0].Digest)
	reads, _ := copyWith("-r")
	equal(t, "reads of the index and two more", reads, 3)
	sameSet(t, "tree", sh.discover(to.Host+"/app:v1", "--children").digests(), append(all.digests(), late)...)
	reads, _ = copyWith("-r", "--force")
	equal(t, "reads with --force", reads, 37)
}

func TestARepeatedCopyTakesUpAnotherConvention(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	subject := seedSigned(t, p.Repository("app"), 1)[0].Subject.Digest
	for _, layout := range []string{"had-entries", "fresh"} {
		pair := []string{p.Host + "/app", "--to-oci-layout", layout}
		if layout == "had-entries" {
			sh.sync(0, pair...)
		}
		for _, convention := range []string{"--layout-referrers=tag", "--layout-referrers=annotation"} {
			equal(t, "with "+convention, sh.sync(0, append(pair, convention)...).statuses(), "v0=copied")
			equal(t, "again", sh.sync(0, append(pair, convention)...).statuses(), "")
		}
		sh.affix("resolve", "--oci-layout", layout+":"+oci.ReferrersTag(subject))
	}
}
