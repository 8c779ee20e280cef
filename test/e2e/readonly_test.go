//go:build unix

package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/store/layout"
	"github.com/affix-oci/affix/test/rig"
)

// unprivileged runs affix as a user whom file modes bind, which they do not root.
func (sh *shell) unprivileged(args ...string) outcome {
	cmd := sh.command("affix", args...)
	if os.Geteuid() == 0 {
		for _, dir := range []string{binDir, filepath.Dir(sh.dir), sh.dir} {
			rig.Must(sh.t, os.Chmod(dir, 0o777))
		}
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
	}
	return sh.start(cmd)()
}

func TestReadOnlyLayoutAndCache(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	t.Cleanup(func() { sh.exec("chmod", "-R", "u+w", ".") })
	sh.files("file", "frozen/file")
	sh.exec("chmod", "-R", "a-w", "frozen").ok()
	sh.affix("push", "--oci-layout", "layout:v1", "file", "frozen")
	sbom := sh.digest("attach", "--oci-layout", "layout:v1", "--artifact-type", rig.SBOM, "file")
	sh.affix("copy", "--from-oci-layout", "layout:v1", p.Host+"/app:v1")
	sh.env = append(sh.env, "ORAS_CACHE="+sh.path("cache"))
	sh.affix("pull", p.Host+"/app:v1", "-o", "first")
	sh.exec("chmod", "-R", "a-w", "layout", "cache").ok()

	sameSet(t, "referrers", decode[tree](t, sh.unprivileged("discover", "--oci-layout", "layout:v1", "--format", "json").ok()).digests(), sbom)
	sh.unprivileged("repo", "check", "--oci-layout", "layout").ok()
	for range 2 { // the second goes into a directory that the first made read-only
		sh.unprivileged("pull", "--oci-layout", "layout:v1", "-o", "out").ok()
	}
	sh.holds("out/frozen/file", []byte("frozen/file"))
	sh.unprivileged("tag", "--oci-layout", "layout:v1", "v2").exits(1, "permission denied")

	p.SetHabits()
	sh.unprivileged("pull", p.Host+"/app:v1", "-o", "cached").ok()
	equal(t, "downloads", p.Count("^GET"), 0)
}

func TestAManifestThatCannotBeOpenedFailsOnlyWhatMayNeedIt(t *testing.T) {
	t.Parallel()
	const all, own = "v1=failed v2=failed", "v1=failed v2=copied"
	for name, c := range map[string]struct {
		convention layout.Convention
		closed     string
		want       string
	}{
		"an index":                 {layout.ByEntry, "index", own},
		"a platform":               {layout.ByEntry, "platform", own},
		"a referrer in a listing":  {layout.ByTag, "signature", own},
		"a referrer with no place": {layout.ByEntry, "signature", all},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, sh := rig.Start(t, rig.Olareg()), newShell(t)
			s := &rig.Seeder{T: t, Store: rig.Layout(t, sh.path("in"), c.convention)}
			made := map[string]*oci.Manifest{"platform": s.Put(rig.Artifact{Name: "platform"})}
			made["index"] = s.Index("v1", made["platform"])
			made["signature"] = s.Put(rig.Artifact{Name: "signature", Subject: made["index"]})
			other := s.Put(rig.Artifact{Name: "other signature", Subject: s.Put(rig.Artifact{Name: "other", Tag: "v2"})})
			s.Commit()
			rig.Must(t, os.Chmod(sh.path("in/blobs/sha256/"+made[c.closed].Digest.Encoded()), 0))
			for i, line := range [][]string{{"sync", "--from-oci-layout", "in"}, {"restore", "--input", "in"}} {
				to := fmt.Sprint(p.Host, "/app", i)
				got := sh.unprivileged(append(line, to, "--format=json")...)
				got.exits(1, "permission denied")
				listing := oci.ReferrersTag(made["index"].Digest) + "=failed "
				equal(t, line[0], strings.TrimPrefix(decode[synced](t, got.stdout).statuses(), listing), c.want)
				if c.want == own {
					sameSet(t, "attached", sh.discover(to+":v2").digests(), string(other.Digest))
				}
			}
		})
	}
}

func TestABackupWithAFileThatCannotBeOpened(t *testing.T) {
	t.Parallel()
	p, sh := rig.Start(t, rig.Olareg()), newShell(t)
	s := &rig.Seeder{T: t, Store: p.Repository("app")}
	image := s.Put(rig.Artifact{Name: "image", Tag: "v1"})
	signature := s.Put(rig.Artifact{Name: "signature", Subject: image})
	cosigned := s.Put(rig.Artifact{Name: "by cosign", Tag: oci.ReferrersTag(image.Digest) + ".sig"})
	s.Release("v2", 2, 1)
	shut := func(dir string, m *oci.Manifest) {
		file := sh.path(dir + "/blobs/sha256/" + m.Digest.Encoded())
		rig.Must(t, errors.Join(os.Remove(file), os.Symlink(file, file)))
	}
	backup := []string{"backup", "--include-referrers", p.Host + "/app", "-o"}
	sh.affix(append(backup, "plain")...)
	for _, m := range []*oci.Manifest{image, signature, cosigned} {
		shut("plain", m)
		sh.affix(append(backup, "plain")...)
		sh.affix("repo", "check", "--oci-layout", "plain")
	}

	sh.affix(append(backup, "bundle", "--full-reference")...)
	shut("bundle", image)
	got := sh.try("restore", "--input=bundle", p.Host+"/inside/*", "--format=json")
	got.exits(1, "symbolic links")
	equal(t, "statuses", decode[synced](t, got.stdout).statuses(), "v1=failed v2=copied")
}
