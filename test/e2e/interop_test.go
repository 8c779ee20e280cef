//go:build interop && unix

package e2e

import (
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

// The interop build runs every scenario on distribution and zot, with oras as the witness.
func init() {
	backends["distribution-2"], backends["distribution-3"] = rig.Distribution2, rig.Distribution3
	backends["zot"] = rig.Zot
	tagMovers["zot"] = rig.Profile{Backend: rig.Zot, Habit: func() rig.Habit { return rig.All() }}
	delete(backends, "tags")
	lister = "oras"
}

// TestPeers exchanges artifacts with oras, regctl, crane and skopeo.
func TestPeers(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"distribution-2", "api"} {
		t.Run(name, func(t *testing.T) { runScripts(t, "testdata/interop", rig.InTurn(backends[name])) })
	}
}

func TestCutTransfersContinueOnDistribution3(t *testing.T) {
	t.Parallel()
	cutTransfersContinue(t, rig.Distribution3, 256*mib)
}

func TestCutUploadRestartsOnDistribution2(t *testing.T) {
	t.Parallel()
	p, sh, data := rig.Start(t, rig.Distribution2, rig.CutAfter(10*mib)), newShell(t), rig.Noise(9, 20*mib)
	sh.write("large", data)
	sh.affix("push", p.Host+"/app:v1", "large")
	sh.exec("oras", "pull", p.Host+"/app:v1", "-o", "out").ok()
	sh.holds("out/large", data)
}
