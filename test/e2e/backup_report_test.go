package e2e

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

type backupReport struct {
	DryRun bool
	Size   int64
	Images []struct {
		Source, Digest, Status string
		Refused                bool
	}
}

func (r backupReport) statuses() (all []string) {
	for _, image := range r.Images {
		all = append(all, image.Source[strings.IndexByte(image.Source, '/')+1:]+" "+image.Status)
	}
	return all
}

func TestADryRunOfABackupAgreesWithTheRealOne(t *testing.T) {
	t.Parallel()
	sh, p := newShell(t), rig.Start(t, rig.Olareg(rig.NoAPI))
	sh.write("layer", rig.Noise(1, 70_001))
	sh.files("sbom")
	image := sh.digest("push", p.Host+"/app:v1", "layer")
	sh.affix("attach", p.Host+"/app:v1", "--artifact-type", rig.SBOM, "sbom")
	sh.affix("backup", p.Host+"/app", "--full-reference", "-o", "base.tar")
	for i, form := range []string{"--no-tty", "--full-reference", "--base=base.tar"} {
		output := fmt.Sprint(i, ".tar")
		backup := []string{"backup", p.Host + "/app", "--include-referrers", form}
		p.SetHabits()
		if text := sh.affix(append(backup, "--dry-run")...); !strings.Contains(text, "/app:v1 "+image+" (1 attachment)\n") || !strings.Contains(text, "Would save 1 image (") {
			t.Fatal(text)
		}
		backup = append(backup, "-o", output, "--format", "json")
		planned := decode[backupReport](t, sh.affix(append(backup, "--dry-run")...))
		_, err := os.Stat(sh.path(output))
		equal(t, "blobs read, and no file", fmt.Sprint(p.Count("/blobs/"), os.IsNotExist(err)), "0 true")

		done := decode[backupReport](t, sh.affix(backup...))
		size := int64(len(readText(t, sh.path(output))))
		equal(t, form, fmt.Sprint(planned.DryRun, planned.Size, planned.statuses()), fmt.Sprint(true, size, []string{"app:v1 found"}))
		equal(t, form, fmt.Sprint(done.DryRun, done.Size, done.statuses()), fmt.Sprint(false, size, []string{"app:v1 saved"}))
	}
	sh.try("backup", p.Host+"/app@"+image, "--dry-run").exits(0, "^$")
	sh.affix("backup", p.Host+"/app", "-o", "directory", "--dry-run")
	_, err := os.Stat(sh.path("directory"))
	equal(t, "no directory", os.IsNotExist(err), true)
	sh.try("backup", p.Host+"/app").exits(2, `"output" not set`)
	sh.try("backup", p.Host+"/app", "-o", "-", "--format", "json").exits(2, "both need standard output")
}

func TestABackupReportsWhatItsGateRefuses(t *testing.T) {
	t.Parallel()
	sh, p := newShell(t), rig.Start(t, rig.Olareg(rig.NoAPI))
	sh.files("good", "bad", "sbom")
	good := sh.digest("push", p.Host+"/app:good", "good")
	sh.affix("attach", p.Host+"/app:good", "--artifact-type", rig.SBOM, "sbom")
	backup := func(code int, stderr string, args ...string) []string {
		t.Helper()
		got := sh.try(append([]string{"backup", p.Host + "/app", "--include-referrers", "--format", "json"}, args...)...)
		got.exits(code, stderr)
		return decode[backupReport](t, got.stdout).statuses()
	}
	sameSet(t, "a whole repository", backup(0, "^$", "-o", "whole.tar", "--require", "sbom"), "app:good saved")
	equal(t, "attachments", len(sh.discover("--oci-layout", "whole.tar:good").digests()), 1)

	sh.affix("push", p.Host+"/app:bad", "bad")
	for i, gate := range []string{"--require=sbom", "--verify=test " + p.Host + "/app@" + good + " ="} {
		sameSet(t, "an archive", backup(6, "app:bad", "-o", "gated.tar", gate), "app:good found", "app:bad failed")
		sameSet(t, "a bundle", backup(6, "app:bad", "-o", "gated", "--full-reference", gate), "app:good found", "app:bad failed")
		sameSet(t, "a dry run", backup(6, "app:bad", "--dry-run", gate), "app:good found", "app:bad failed")
		sameSet(t, "a directory", backup(6, "app:bad", "-o", fmt.Sprint("directory", i), gate), "app:good saved", "app:bad failed")
	}
	sh.try("repo", "tags", "--oci-layout", "gated.tar").exits(3, "no such file")
	sh.try("backup", p.Host+"/app", "-o", "gated.tar", "--require", "sbom").exits(2, "--include-referrers")

	p.SetHabits(rig.On("^GET .*/blobs/", rig.Refusal(http.StatusNotFound, "BLOB_UNKNOWN", "lost")))
	sameSet(t, "after a failed write", backup(3, "lost", "-o", "lost.tar"), "app:good found", "app:bad found")
}
