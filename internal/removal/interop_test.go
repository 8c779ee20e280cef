//go:build interop

package removal_test

import "github.com/affix-oci/affix/test/rig"

// The interop build adds the registries that are programs of their own.
func init() {
	worlds["zot"] = registryWorld(rig.Zot, true)
	worlds["distribution 2"] = registryWorld(rig.Distribution2, false)
	worlds["distribution 3"] = registryWorld(rig.Distribution3, false)
}
