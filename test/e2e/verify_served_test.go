//go:build unix

package e2e

import (
	"net/http"
	"os/signal"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

// verifier accepts an image whose signature, read from where the reference says, holds "good".
const verifier = `echo "$1" >>asked; test "$(affix pull "$1" --artifact-type a/signature -o -)" = good`

// signedSite has the repositories signed, forged and unsigned, all with the same image.
func signedSite(t *testing.T) (sh *shell, origin *rig.Proxy, image string) {
	sh, origin = newShell(t), rig.Start(t, rig.Olareg())
	sh.files("app", "good", "bad")
	sh.write("verify.sh", []byte(verifier))
	image = sh.digest("push", origin.Host+"/signed:v1", "app")
	sh.affix("copy", origin.Host+"/signed:v1", origin.Host+"/forged:v1")
	sh.affix("copy", origin.Host+"/signed:v1", origin.Host+"/unsigned:v1")
	sh.affix("attach", origin.Host+"/signed:v1", "--artifact-type", "a/signature", "good")
	sh.affix("attach", origin.Host+"/forged:v1", "--artifact-type", "a/signature", "bad")
	return sh, origin, image
}

func TestVerifyReadsTheBundleAndNotItsOrigin(t *testing.T) {
	t.Parallel()
	sh, origin, image := signedSite(t)
	inside, verify := rig.Start(t, rig.Olareg()).Host, "--verify=sh verify.sh"
	save := []string{"backup", "--include-referrers", origin.Host + "/signed", origin.Host + "/forged", origin.Host + "/unsigned", "-o"}
	sh.affix(append(save, "site.tar")...)
	sh.affix("tag", origin.Host+"/signed:v1", "v2")
	sh.affix(append(save, "delta.tar", "--base", "site.tar")...)
	origin.SetHabits(rig.On("", rig.Refusal(http.StatusForbidden, "DENIED", "out of reach")))

	sh.try("restore", "--input", "site.tar", inside+"/restored/*", verify).exits(6, "2 failed at the gate.*forged:v1.*unsigned:v1")
	sh.try("sync", "--from-oci-layout", "site.tar", inside+"/synced/*", verify).exits(6, "2 failed at the gate")
	sh.try("restore", "--input", "site.tar", inside+"/required/*", "--require", "a/signature").exits(6, "1 failed at the gate.*unsigned:v1")
	sh.affix("copy", "-r", "--from-oci-layout-path", "site.tar", origin.Host+"/signed:v1", inside+"/copied/signed:v1", verify)
	sh.try("copy", "-r", "--from-oci-layout-path", "site.tar", origin.Host+"/forged:v1", inside+"/copied/forged:v1", verify).exits(6, "did not accept")
	for _, prefix := range []string{"/restored", "/synced", "/copied"} {
		equal(t, prefix, sh.affix("pull", inside+prefix+"/signed:v1", "--artifact-type", "a/signature", "-o", "-"), "good")
		sh.try("resolve", inside+prefix+"/forged@"+image).exits(3, "not found")
	}
	// The signature of a delta's image is in the base, and so in the target.
	sh.affix("restore", "--input", "delta.tar", inside+"/restored/signed", verify)
	equal(t, "the tag of the delta", sh.affix("resolve", inside+"/restored/signed:v2"), image)

	served := regexp.MustCompile(`^127\.0\.0\.1:\d+/` + strings.Replace(origin.Host, ":", "-", 1) + `/\w+@` + image + `$`)
	for reference := range strings.FieldsSeq(readText(t, sh.path("asked"))) {
		equal(t, reference, served.MatchString(reference), true)
	}
	equal(t, "requests to the origin", origin.Count(""), 0)
}

func TestAnImageThatIsSignedAfterItsBaseComesThroughServe(t *testing.T) {
	t.Parallel()
	sh, origin, image := signedSite(t)
	inside, verify := rig.Start(t, rig.Olareg()).Host, "--verify=sh verify.sh"
	save := []string{"backup", "--include-referrers", "--full-reference", origin.Host + "/unsigned", "-o"}
	sh.affix(append(save, "site.tar")...)
	sh.affix("attach", origin.Host+"/unsigned:v1", "--artifact-type", "a/signature", "good")
	sh.affix(append(save, "delta.tar", "--base", "site.tar")...)
	sh.try("restore", "--input", "site.tar", inside, verify).exits(6, "did not accept")
	sh.try("restore", "--input", "delta.tar", inside, verify).exits(3, "Hint: .*affix serve BASE DELTA")
	sh.affix("sync", sh.serve("site.tar", "delta.tar").host+"/*", inside+"/*", verify)
	equal(t, "the image", sh.affix("resolve", inside+"/unsigned:v1"), image)
}

func TestVerifyGetsThePathOfAPlainLayoutUnlessItIsServed(t *testing.T) {
	t.Parallel()
	sh, origin, image := signedSite(t)
	verify := "--verify=sh verify.sh"
	sh.affix("backup", "--include-referrers", origin.Host+"/signed", "-o", "one/app")
	sh.affix("backup", "--include-referrers", origin.Host+"/unsigned", "-o", "two/app")
	sh.affix("copy", "-r", "--from-oci-layout", "one/app:v1", "--to-oci-layout", "path:v1", "--verify", "sh -c 'echo $0 >path.txt'")
	sh.holds("path.txt", []byte("one/app@"+image+"\n"))

	sh.affix("copy", "-r", "--from-oci-layout", "one/app:v1", "--to-oci-layout", "copied:v1", verify, "--verify-served")
	sh.affix("restore", "--input", "one/app", "--oci-layout", "restored", verify, "--verify-served")
	sh.exec("sh", "-c", "tar -cf - -C one/app . | affix restore --input - --oci-layout piped --verify 'sh verify.sh'").ok()
	sh.try("restore", "--input", "one/app", "--oci-layout", "restored", "--verify-served").exits(2, "needs --verify")
	sh.try("restore", "--input", "one/app", "--oci-layout", "restored", "--require", "sbom", "--exclude-referrers").exits(2, "would be left out")

	// Two layouts of one name do not vouch for each other.
	sh.write("sync.yaml", []byte("defaults: {from-oci-layout: true, to-oci-layout: true}\npairs: [{source: one/app, target: a}, {source: two/app, target: b}]"))
	sh.try("sync", "--config", "sync.yaml", verify, "--verify-served").exits(6, "1 failed at the gate.*two/app:v1")
}

func TestAHangUpEndsTheVerifierToo(t *testing.T) {
	t.Parallel()
	if signal.Ignored(syscall.SIGHUP) {
		t.Skip("the signal is ignored, as under nohup")
	}
	sh := newShell(t)
	sh.affix("push", "--oci-layout", "app:v1")
	sh.write("verify.sh", []byte("echo $$ >pid; kill -HUP $PPID; exec sleep 200"))
	sh.try("restore", "--input", "app", "--oci-layout", "out", "--verify", "sh verify.sh").exits(130, "Interrupted")
	sh.exec("sh", "-c", "kill -0 $(cat pid)").exits(1, "No such process")
}
