//go:build unix && interop

package e2e

import (
	"testing"

	"github.com/affix-oci/affix/test/rig"
)

func TestSyft(t *testing.T) { runScripts(t, "testdata/syft", rig.Olareg()) }
