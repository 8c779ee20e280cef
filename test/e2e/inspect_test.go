//go:build unix

package e2e

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

type inspected struct {
	Digest, Created, Source, Revision string
	TotalSize                         int64
	Platforms                         []struct {
		Platform  string
		TotalSize int64
	}
	Files       []struct{ Name string }
	Attachments []struct{ Kind, Subject, Platform, Identity, Issuer, Builder, Commit string }
}

// withCertificate gives a bundle the certificate of a keyless signature.
func withCertificate(t *testing.T, bundle, identity, issuer string) string {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	rig.Must(t, err)
	template := &x509.Certificate{
		EmailAddresses: []string{identity}, ExtraExtensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 57264, 1, 1}, Value: []byte(issuer)}},
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	rig.Must(t, err)
	return fmt.Sprintf(`{"verificationMaterial":{"certificate":{"rawBytes":%q}},%s`, base64.StdEncoding.EncodeToString(der), bundle[1:])
}

func shows(t *testing.T, text string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(text) {
			t.Errorf("no %q in:\n%s", pattern, text)
		}
	}
}

func TestInspect(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	d, app := describer{&rig.Seeder{T: t, Store: p.Repository("app")}}, p.Host+"/app"
	const settings = `{"Entrypoint":["/app","a && b"],"User":"nobody","ExposedPorts":{"80/tcp":{}},"Labels":{` +
		`"org.opencontainers.image.source":"https://example.com/app","org.opencontainers.image.revision":"c0ffee","odd":"\u001b[2J"}}`
	shared := strings.Repeat("s", 10_000)
	amd, arm := d.image("", "amd64", settings, shared, "amd"), d.image("", "arm64", settings, shared)
	index := d.Index("v1", amd, arm)
	d.refer(index, 2020, bundleType, withCertificate(t, bundleAround(statementOn(index, signPredicate, "{}")), "ci@example.com", "https://issuer.example"),
		"dev.sigstore.bundle.predicateType", signPredicate)
	d.refer(index, 2021, "a/note", "note")
	d.attestUnderTag(amd, statementOn(amd, sbomPredicate, spdxOf("a@1")),
		statementOn(amd, provenancePredicate, `{"runDetails":{"builder":{"id":"the builder"}},"buildDefinition":{"resolvedDependencies":[{"digest":{"gitCommit":"beef"}}]}}`))
	d.refer(arm, 2020, bundleType, bundleAround(statementOn(arm, sbomPredicate, spdxOf("a@1"))), "dev.sigstore.bundle.predicateType", signPredicate)
	d.Commit()
	sh.affix("backup", "--include-referrers", "--full-reference", app+":v1", "-o", "bundle.tar")

	for _, at := range [][]string{{app + ":v1"}, {"--oci-layout-path=bundle.tar", app + ":v1"}} {
		p.SetHabits()
		got := decode[inspected](t, sh.affix(append([]string{"inspect", "--format=json"}, at...)...))
		equal(t, "blobs read: two configs, a signature, provenance and a doubtful bundle", p.Count("^GET .*/blobs/"), map[int]int{1: 5}[len(at)])
		equal(t, "origin", fmt.Sprint(got.Created, " ", got.Source, " ", got.Revision), "2020-01-01T00:00:00Z https://example.com/app c0ffee")
		equal(t, "size", got.TotalSize, index.Size+got.Platforms[0].TotalSize+got.Platforms[1].TotalSize-int64(len(shared)))
		equal(t, "the size of a platform", got.Platforms[1].TotalSize, arm.Size+arm.Config.Size+int64(len(shared)))
		equal(t, "attachments", fmt.Sprint(got.Attachments), fmt.Sprintf("[{signature %s  ci@example.com https://issuer.example  } {other %[1]s     } "+
			"{sbom %s linux/amd64    } {provenance %[2]s linux/amd64   the builder beef} {sbom %s linux/arm64    }]", index.Digest, amd.Digest, arm.Digest))
	}
	shows(t, sh.affix("inspect", app+":v1"), `linux/arm64 +\w{12} +10\.\d KiB`, `index +signature`, `ci@example.com \(not verified\)`, `commit +beef \(not verified\)`)
	shows(t, sh.affix("inspect", app+":v1", "--platform=linux/amd64"), `Entrypoint +\["/app","a && b"\]`, `User +nobody`, `Ports +80/tcp`, `odd +\\x1b\[2J`, `\n  provenance`)

	sh.files("a.txt", "b.txt")
	sh.affix("push", app+":files", "a.txt", "b.txt")
	equal(t, "files", fmt.Sprint(decode[inspected](t, sh.affix("inspect", app+":files", "--format=json")).Files), "[{a.txt} {b.txt}]")
	shows(t, sh.affix("inspect", app+":files"), `a.txt +5 B`, "Nothing is attached")
	sh.try("inspect", app+":absent").exits(3, "not found")
}

func TestInspectABarePlatform(t *testing.T) {
	t.Parallel()
	p := rig.Start(t, rig.Olareg())
	d := describer{&rig.Seeder{T: t, Store: p.Repository("app")}}
	d.refer(d.Index("v1", d.image("", "amd64", "{}")), 2020, rig.SBOM, spdxOf("a@1"))
	got := newShell(t).try("inspect", p.Host+"/app:v1", "--platform=linux/amd64", "--format=json")
	got.exits(0, "also shows what is attached to an index")
	shows(t, got.stdout, `(?s)"entrypoint": \[\].*"ports": \[\].*"labels": \{\}`)
}

func TestInspectMarksProvenanceOfAnotherImage(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	d := describer{&rig.Seeder{T: t, Store: p.Repository("app")}}
	own := d.image("own", "amd64", "{}")
	for tag, image := range map[string]*oci.Manifest{"own": own, "other": d.image("other", "arm64", "{}")} {
		d.refer(image, 2020, statementType, statementOn(own, provenancePredicate, "{}"))
		equal(t, tag, strings.Contains(sh.affix("inspect", p.Host+"/app:"+tag), "does not name this image"), tag == "other")
	}
}
