package inspect_test

import (
	"strings"
	"testing"

	"github.com/affix-oci/affix/internal/graph"
	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/test/rig"
)

func TestWhichSelectorsContradictAGate(t *testing.T) {
	const bundle = "application/vnd.dev.sigstore.bundle.v0.3+json"
	for _, c := range []struct {
		require, types string
		ok             bool
	}{
		{"sbom", "", true},
		{"sbom", "signature sbom", true},
		{"sbom", rig.SBOM, true},
		{rig.SBOM, "sbom", true},
		{"signature", bundle, true},
		{"sbom signature", "sbom", false},
		{"signature", rig.SBOM, false},
		{"signature", "a/note", false},
		{"a/note", "a/other", false},
	} {
		err := inspect.Gate{Require: strings.Fields(c.require)}.CheckSelector(graph.Selector{Types: strings.Fields(c.types), ByKind: true})
		if (err == nil) != c.ok {
			t.Errorf("%+v: %v", c, err)
		}
	}
}
