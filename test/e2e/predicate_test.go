//go:build unix

package e2e

import (
	"compress/gzip"
	"encoding/json"
	"errors"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

func TestPullOpensEveryWrapping(t *testing.T) {
	t.Parallel()
	p, sh, sbom := rig.Start(t, rig.Olareg()), newShell(t), spdxOf("openssl@3.0.5")
	for _, tag := range (describer{&rig.Seeder{T: t, Store: p.Repository("app")}}).inEveryWay(sbom) {
		pull := []string{"pull", p.Host + "/app:" + tag, "--platform=linux/amd64", "--artifact-type=sbom", "--latest"}
		equal(t, tag, sh.affix(append(pull, "--predicate", "-o", "-")...), sbom)
		pulled := decode[struct{ Files []struct{ Path string } }](t, sh.affix(append(pull, "--predicate", "-o", tag, "--format=json")...))
		equal(t, "the file of "+tag, decode[struct{ SPDXVersion string }](t, readText(t, pulled.Files[0].Path)).SPDXVersion, "SPDX-2.3")
		notice := "add --predicate"
		if tag == "plain" || tag == "sbom" {
			notice = "^$"
		}
		sh.try(append(pull, "-o", "wrapped")...).exits(0, notice)
	}
}

func TestPullChecksAStatementBeforeItWrites(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	d := describer{&rig.Seeder{T: t, Store: p.Repository("app")}}
	image, other := d.image("v1", "amd64", "{}"), d.image("other", "arm64", "{}")
	whole := statementOn(image, sbomPredicate, spdxOf("a@1"))
	packed := func(text string) string {
		var out strings.Builder
		w := gzip.NewWriter(&out)
		_, err := io.WriteString(w, text)
		rig.Must(t, errors.Join(err, w.Close()))
		return out.String()
	}
	for content, want := range map[string]string{
		packed(envelopeOf(whole)): spdxOf("a@1"), statementOn(image, sbomPredicate, "null"): "{}",
		statementOn(image, sbomPredicate, `{"Data":"{\"a\":1}","Timestamp":""}`): `{"a":1}`,
		statementOn(image, sbomPredicate, `{"Timestamp":"","Data":{"a":1}}`):     `{"a":1}`,
		statementOn(image, sbomPredicate, `{"Data":1,"Timestamp":"","a":1}`):     `{"Data":1,"Timestamp":"","a":1}`,
	} {
		equal(t, "the predicate", sh.affix("pull", p.Host+"/app@"+string(d.refer(image, 2020, envelopeType, content).Digest), "--predicate", "-o", "-"), want)
	}
	for content, want := range map[string]string{
		statementOn(other, sbomPredicate, "{}"):         "does not name " + string(image.Digest),
		envelopeOf(whole[:len(whole)/2]):                "cannot be opened",
		packed(statementOn(other, sbomPredicate, "{}")): "does not name",
		envelopeOf("hello"):                             "holds no in-toto statement",
	} {
		referrer := p.Host + "/app@" + string(d.refer(image, 2020, envelopeType, content).Digest)
		sh.try("pull", referrer, "--predicate", "-o", "out").exits(6, want)
		got := sh.try("pull", referrer, "--predicate", "-o", "-")
		got.exits(6, want)
		_, err := os.Stat(sh.path("out"))
		equal(t, "nothing is written", got.stdout == "" && os.IsNotExist(err), true)
	}

	twice := d.refer(image, 2020, envelopeType, envelopeOf(whole)+"\n"+envelopeOf(whole))
	sh.try("pull", p.Host+"/app@"+string(twice.Digest), "--predicate", "-o", "-").exits(0, "has 2 statements")
	sh.try("pull", p.Host+"/app:v1", "--predicate", "-o", "own").exits(0, "add --artifact-type sbom")

	const tagValue = "SPDXVersion: SPDX-2.3\nPackageName: café\n"
	quoted, err := json.Marshal(tagValue)
	rig.Must(t, err)
	sh.affix("pull", p.Host+"/app@"+string(d.refer(image, 2021, statementType, statementOn(image, sbomPredicate, string(quoted))).Digest), "--predicate", "--output-file=text")
	sh.holds("text", []byte(tagValue))
}
