//go:build interop

package e2e

import (
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

func TestPeersWorkThroughTheHostedFront(t *testing.T) {
	t.Parallel()
	for name, backend := range map[string]rig.Backend{"olareg": rig.Olareg(), "distribution": rig.Distribution3} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h, sh := rig.StartHosted(t, backend), newShell(t)
			sh.env = append(sh.env, rig.LogIn(t, t.TempDir(), h)...)
			sh.files("file")
			sh.exec("oras", "push", h.Host+"/oras:v1", "file").ok()
			sh.exec("regctl", "image", "copy", h.Host+"/oras:v1", h.Host+"/regctl:v1").ok()
			sh.exec("skopeo", "copy", "--insecure-policy", "docker://"+h.Host+"/regctl:v1", "docker://"+h.Host+"/skopeo:v1").ok()
			equal(t, "the file", sh.affix("pull", h.Host+"/skopeo:v1", "-o", "-"), "file")
			sh.exec("oras", "pull", h.Host+"/skopeo:v1", "-o", "out").ok()
			sh.holds("out/file", []byte("file"))
		})
	}
}
