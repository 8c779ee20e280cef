//go:build unix

package e2e

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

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
