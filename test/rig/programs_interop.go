//go:build interop

package rig

import "github.com/affix-oci/affix/internal/store"

// The interop build adds zot to the stores of the contract suite.
func init() {
	Stores["zot"] = func(t T) store.Store { return Start(t, Zot).Repository("app") }
}
