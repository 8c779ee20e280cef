//go:build unix

package e2e

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

const (
	signPredicate = "https://sigstore.dev/cosign/sign/v1"
	scanPredicate = "https://cosign.sigstore.dev/attestation/vuln/v1"
	sbomPredicate = "https://spdx.dev/Document"
)

// attachAsSignature attaches a bundle as cosign 3.0.4 does: it is annotated as a signature, whatever it holds.
func (sh *shell) attachAsSignature(at place, subject, predicate string, year int, more ...string) string {
	statement := fmt.Appendf(nil, `{"_type":"https://in-toto.io/Statement/v1","predicateType":%q,"predicate":{"year":%d}}`, predicate, year)
	sh.write("bundle.json", fmt.Appendf(nil, `{"mediaType":%q,"dsseEnvelope":{"payload":%q,"payloadType":"application/vnd.in-toto+json"}}`,
		bundleType, base64.StdEncoding.EncodeToString(statement)))
	return sh.digest(at.args(slices.Concat([]string{"attach", subject, "bundle.json:" + bundleType, "--artifact-type", bundleType,
		"-a", bundleMeaning + signPredicate, "-a", fmt.Sprint(created, year, "-01-01T00:00:00Z")}, more)...)...)
}

func TestDeletesGoByThePayloadOfABundle(t *testing.T) {
	eachStore(t, func(t *testing.T, sh *shell, at place) {
		sh.affix(at.args("push", "@:v1")...)
		signature := sh.attachAsSignature(at, "@:v1", signPredicate, 2010)
		var scans []string
		for i := range 4 {
			scans = append(scans, sh.attachAsSignature(at, "@:v1", scanPredicate, 2011+i))
		}
		sh.affix(at.args("repo", "prune", "@", "--keep=3", "-f")...)
		sameSet(t, "after prune", sh.discover(at.args("@:v1")...).digests(), append(scans[1:], signature)...)
		scan := sh.attachAsSignature(at, "@:v1", scanPredicate, 2020, "--replace")
		sameSet(t, "after a new scan", sh.discover(at.args("@:v1")...).digests(), signature, scan)
		signature = sh.attachAsSignature(at, "@:v1", signPredicate, 2021, "--replace")
		sameSet(t, "after a new signature", sh.discover(at.args("@:v1")...).digests(), signature, scan)
		sh.affix(at.args("repo", "prune", "@", "--keep=0", "--annotation", bundleMeaning+signPredicate, "-f")...)
		sameSet(t, "without the signatures", sh.discover(at.args("@:v1")...).digests(), scan)
	})
}

func TestGatesGoByThePayloadOfABundle(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	app, at := p.Host+"/app", place{name: p.Host + "/app"}
	sh.affix("push", app+":unsigned")
	sh.affix("push", app+":signed", "-a", "k=v")
	sbom := sh.attachAsSignature(at, "@:unsigned", sbomPredicate, 2020)
	signature := sh.attachAsSignature(at, "@:signed", signPredicate, 2020)
	sh.attachAsSignature(at, "@:signed", scanPredicate, 2021)

	sh.affix("discover", app+":signed", "--require=signature")
	sh.try("discover", app+":unsigned", "--require=signature").exits(6, "signature on sha256")
	sh.try("discover", app, "--all-tags", "--require=signature").exits(6, "unsigned lacks signature")
	equal(t, "signatures in the table", strings.Count(sh.affix("discover", app, "--all-tags"), "signature"), 1)
	sh.try("copy", "-r", app+":unsigned", p.Host+"/gated", "--require=signature").exits(6, "signature on sha256")
	sh.try("sync", app, p.Host+"/mirror", "--require=signature").exits(6, "app:unsigned")
	equal(t, "mirrored", sh.userTags(p.Host+"/mirror"), "signed")

	sh.affix("copy", "-r", app+":unsigned", p.Host+"/sboms:v1", "--require=sbom", "--artifact-type=sbom")
	sameSet(t, "the SBOMs", sh.discover(p.Host+"/sboms:v1").digests(), sbom)
	sh.affix("copy", "-r", app+":signed", p.Host+"/signatures:v1", "--artifact-type=signature", "--latest")
	sameSet(t, "the newest signature", sh.discover(p.Host+"/signatures:v1").digests(), signature)

	p.SetHabits(rig.On("^GET .*/blobs/", rig.Refusal(http.StatusForbidden, "DENIED", "no")))
	sh.try("discover", app+":signed", "--require=signature").exits(4, "find out whether .* is a signature")
	p.SetHabits(rig.On("^GET .*/blobs/", rig.Refusal(http.StatusNotFound, "BLOB_UNKNOWN", "no")))
	sh.try("discover", app+":signed", "--require=signature").exits(6, "does not count as a signature")
}

func TestTheTreeLabelsABundleByItsPayload(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	at := place{name: p.Host + "/app"}
	sh.affix("push", at.name+":v1")
	sh.attachAsSignature(at, "@:v1", sbomPredicate, 2020)
	shown := sh.inTerminal(200, "discover", at.name+":v1").finish(0)
	equal(t, "labels in "+shown, strings.Contains(shown, "sbom") && !strings.Contains(shown, "signature"), true)

	p.SetHabits(rig.On("^GET .*/blobs/", refuseIt))
	sh.affix("discover", at.name+":v1")
	equal(t, "reads for a pipe, which gets no labels", p.Count("^GET .*/(blobs|manifests)/"), 0)
	equal(t, "a warning", strings.Contains(sh.inTerminal(200, "discover", at.name+":v1").finish(0), "may be an attestation"), true)
}
