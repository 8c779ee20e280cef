//go:build unix

package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/affix-oci/affix/internal/attachment"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/test/rig"
)

const notation = "application/vnd.cncf.notary.signature"

// gateSource has the tags both (an SBOM and a signature), sbom and bare, and an index whose platforms have nothing.
func gateSource(t *testing.T, backend rig.Backend) (*rig.Proxy, *shell) {
	p := rig.Start(t, backend)
	s := &rig.Seeder{T: t, Store: p.Repository("app")}
	both, sbom := s.Put(rig.Artifact{Name: "both", Tag: "both"}), s.Put(rig.Artifact{Name: "sbom", Tag: "sbom"})
	s.Put(rig.Artifact{Name: "bare", Tag: "bare"})
	index := s.Index("index", s.Put(rig.Artifact{Name: "amd64"}), s.Put(rig.Artifact{Name: "arm64"}))
	for _, subject := range []*oci.Manifest{both, sbom, index} {
		s.Put(rig.Artifact{Name: "sbom", Type: rig.SBOM, Subject: subject})
	}
	s.Put(rig.Artifact{Name: "signature", Type: notation, Subject: both})
	s.Put(rig.Artifact{Name: "signature", Tag: attachment.CosignTags(index.Digest)[0]})
	s.Commit()
	return p, newShell(t)
}

func TestCopyWritesNothingThatFailsTheGate(t *testing.T) {
	t.Parallel()
	p, sh := gateSource(t, rig.Olareg())
	to := rig.Start(t, rig.Olareg())
	for line, code := range map[string]int{
		"sbom -r --require=sbom --require=signature":                        6,
		"index -r --require=sbom --children":                                6,
		"index -r --require=sbom --platform=linux/amd64":                    6,
		"both --require=sbom":                                               2,
		"both -r --children":                                                2,
		"both -r --require=":                                                2,
		"both -r --require=signature --artifact-type=sbom":                  2,
		"both -r --require=signature --artifact-type=application/spdx+json": 2,
		"both -r --require=signature,sbom --latest":                         2,
		"both -r --require=signature --annotation=absent":                   2,
	} {
		words := strings.Fields(line)
		sh.try(append([]string{"copy", p.Host + "/app:" + words[0], to.Host + "/app:v1"}, words[1:]...)...).exits(code, "")
	}
	equal(t, "writes", to.Count("^(PUT|POST|PATCH)"), 0)
	sh.try("copy", "-r", "--require=sbom", p.Host+"/app:bare", "--to-oci-layout", "out:v1").exits(6, "sbom on sha256:")
	sh.exec("test", "!", "-e", "out").ok()

	sh.affix("copy", "-r", "--require=sbom", "--require=signature", p.Host+"/app:index", to.Host+"/app:index")
	sh.affix("copy", "-r", "--require=signature", "--artifact-type="+notation, p.Host+"/app:both", to.Host+"/app:both")
	sh.affix("discover", to.Host+"/app:both", "--require=signature")
}

func TestAGatedCopyTakesTheDigestThatItJudged(t *testing.T) {
	t.Parallel()
	p, sh := gateSource(t, rig.Olareg())
	judged := sh.affix("resolve", p.Host+"/app:both")
	direct := rig.Start(t, p.Behind).Repository("app")
	bare, err := direct.Manifest(t.Context(), "bare")
	rig.Must(t, err)
	p.SetHabits(rig.On("/referrers/"+judged, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if err := direct.PutManifest(r.Context(), bare, "both"); err != nil {
			t.Error(err)
		}
		next.ServeHTTP(w, r)
	}))
	sh.affix("copy", "-r", "--require=signature", p.Host+"/app:both", "--to-oci-layout", "out:v1")
	equal(t, "copied", sh.affix("resolve", "--oci-layout", "out:v1"), judged)
	equal(t, "lists of its referrers", p.Count("/referrers/"+judged), 1)
	equal(t, "manifests read", p.Count(manifestGETs), 3)
}

func TestSyncGoesOnPastTagsThatFailTheGate(t *testing.T) {
	t.Parallel()
	p, sh := gateSource(t, rig.Olareg(rig.NoAPI))
	pair := []string{p.Host + "/app", p.Host + "/mirror", "--require=signature"}
	equal(t, "plan", sh.sync(6, append(pair, "--dry-run")...).statuses(), "bare=failed both=missing index=missing sbom=failed")
	equal(t, "synced", sh.sync(6, pair...).statuses(), "bare=failed both=copied index=copied sbom=failed")
	got := sh.try(append([]string{"sync"}, pair...)...)
	got.exits(6, "app:bare.*signature on.*app:sbom")
	equal(t, "failed in text", strings.Count(got.stdout, "Failed"), 2)
	// The referrers tag of sbom tells of that image, and must not bring it.
	sh.try("resolve", p.Host+"/mirror@"+sh.affix("resolve", p.Host+"/app:sbom")).exits(3, "")

	sh.affix("tag", "--delete", p.Host+"/app:sbom")
	sh.try("sync", p.Host+"/app", p.Host+"/untagged", "--require=signature").exits(6, "leaving out .* which has no tag.*1 failed")
	sh.try(append([]string{"sync", "--exclude-referrers"}, pair...)...).exits(2, "left out")

	sh.write("sync.yaml", fmt.Appendf(nil, "defaults: {require: [sbom, signature], children: yes}\npairs: [{source: %s/app, target: %[1]s/configured}]\n", p.Host))
	equal(t, "by config", sh.sync(6, "--config=sync.yaml").statuses(), "bare=failed both=copied index=failed")
	for _, shard := range []string{"1/2", "2/2"} {
		sh.try("sync", p.Host+"/app", p.Host+"/sharded", "--require=signature", "--shard", shard)
	}
	sameSet(t, "sharded", strings.Fields(sh.affix("repo", "tags", p.Host+"/sharded")), strings.Fields(sh.affix("repo", "tags", p.Host+"/mirror"))...)
}

func TestAVerifierDecidesForEachDigest(t *testing.T) {
	t.Parallel()
	p, sh := gateSource(t, rig.Olareg())
	digestOf := func(tag string) string { return sh.affix("resolve", p.Host+"/app:"+tag) }
	sh.affix("tag", p.Host+"/app:both", "again")
	sh.write("my verifier", []byte(`echo "$1|$2" >> calls; case $2 in *`+digestOf("bare")+`) seq 100; echo no signature >&2; exit 12;; esac`))
	verify := `--verify=sh "my verifier" 'two $words'`

	got := sh.try("sync", p.Host+"/app", p.Host+"/mirror", verify, "--format=json")
	got.exits(6, "app:bare.*exit status 12\n    92\n.*    100\n    no signature")
	equal(t, "synced", decode[synced](t, got.stdout).statuses(), "again=copied bare=failed both=copied index=copied sbom=copied")
	var calls []string
	for _, tag := range []string{"bare", "both", "index", "sbom"} {
		calls = append(calls, "two $words|"+p.Host+"/app@"+digestOf(tag))
	}
	sameSet(t, "calls", strings.Split(sh.exec("cat", "calls").ok(), "\n"), calls...)

	// It is the index that was signed, whichever platform is taken from it.
	sh.write("calls", nil)
	sh.affix("copy", p.Host+"/app:index", p.Host+"/one:v1", "--platform=linux/arm64", verify)
	equal(t, "call", sh.exec("cat", "calls").ok(), calls[2])

	p.SetHabits()
	copyWith := func(flags ...string) outcome {
		return sh.try(append([]string{"copy", "-r", p.Host + "/app:both", p.Host + "/refused:v1"}, flags...)...)
	}
	copyWith(verify, "--verify=false").exits(6, "false did not accept")
	copyWith("--verify=sh -c 'exec sleep 600'", "--verify-timeout=100ms").exits(6, "longer than 100ms")
	for _, command := range []string{"", "no-such-verifier verify", "sh 'open", "true && false"} {
		copyWith("--verify="+command).exits(2, "--verify")
		sh.try("sync", p.Host+"/app", p.Host+"/refused", "--verify="+command).exits(2, "--verify")
	}
	equal(t, "writes", p.Count("^(PUT|POST|PATCH)"), 0)
	sh.write("sync.yaml", []byte("pairs: [{source: a.test/a, target: b.test/b, verify: 'true'}]"))
	sh.try("sync", "--config=sync.yaml").exits(2, `the key "verify"`)
}
