//go:build unix

package e2e

import (
	"crypto/tls"
	"os"
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

// atHome returns a shell whose directory is its home too.
func atHome(t *testing.T) *shell {
	dir := t.TempDir()
	return &shell{t, dir, environment(dir)}
}

func TestAnAuthorityInPodmansFolder(t *testing.T) {
	t.Parallel()
	sh, known, other := atHome(t), rig.StartTLS(t, rig.Olareg(), &tls.Config{}), rig.StartTLS(t, rig.Olareg(), &tls.Config{})
	folder := ".config/containers/certs.d/" + known.Host
	sh.write(folder+"/ca.crt", known.CA)
	rig.Must(t, os.Symlink("removed.pem", sh.path(folder+"/vendor.crt")))
	sh.affix("push", known.Host+"/app:v1")
	sh.try("push", other.Host+"/app:v1").exits(1, "unknown authority")
}
