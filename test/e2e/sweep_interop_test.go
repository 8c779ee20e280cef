//go:build interop && unix

package e2e

import "github.com/affix-oci/affix/test/rig"

// Unlike olareg, distribution still serves the platforms of an index that has been deleted.
func init() {
	addDeleteJobs("distribution3", deleteStore{backend: rig.Distribution3})
	addDeleteJobs("distribution2", deleteStore{rig.Distribution2, true})
}
