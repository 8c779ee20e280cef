package display

import (
	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/artifact"
	"github.com/affix-oci/affix/internal/oci"
)

// IndexSteps prints the lines that oras prints as it builds an index.
func (c *Console) IndexSteps(base string, edit artifact.IndexEdit, index artifact.Edited) {
	fetched := func(name string, d digest.Digest, then string) {
		c.Linef("Fetching  %s", name)
		if name != string(d) {
			name = string(d) + " " + name
		}
		c.Linef("Fetched   %s", name)
		if base != "" && then != "" {
			c.Linef("%-9s %s", then, name)
		}
	}
	if base != "" {
		fetched(base, index.Base, "")
	}
	for _, d := range edit.Remove {
		c.Linef("Removed   %s", d)
	}
	for i, name := range edit.Add {
		fetched(name, index.Added[i], "Added")
	}
	for i, name := range edit.Merge {
		fetched(name, index.Merged[i], "Merged")
	}
	if base != "" {
		c.Linef("Updated   %s", index.Digest)
	} else {
		c.Linef("Packed    %s %s", oci.Short(index.Digest), index.MediaType)
	}
}
