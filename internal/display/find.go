package display

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/oci"
)

// Matches writes a row for each package that was found.
func (c *Console) Matches(matches []inspect.Match) {
	if len(matches) == 0 {
		return
	}
	c.Table(append([][]string{{"IMAGE", "PLATFORM", "DIGEST", "PACKAGE", "VERSION"}}, rowsOf(matches, func(m inspect.Match) []string {
		name, version := m.Name, cmp.Or(m.Version, "unknown")
		if m.SourcePackage != "" {
			name += " (from " + m.SourcePackage + ")"
		}
		if m.Uncertain {
			version += " (uncertain)"
		}
		return []string{m.Reference, cmp.Or(m.Platform, "-"), oci.Short(m.Digest), name, version}
	})...))
}

// maxListed is how many images a notice names.
const maxListed = 10

// WithoutSBOM counts the images of which nothing is known, and names the first few.
func WithoutSBOM(f *inspect.Findings) string {
	images := map[string]bool{}
	var lines []string
	for i, u := range f.WithoutSBOM {
		if images[u.Reference] = true; i < maxListed {
			lines = append(lines, "\n  "+u.String()+": "+u.Reason)
		}
	}
	if len(f.WithoutSBOM) > maxListed {
		lines = append(lines, "\n  ...; --format json lists them all")
	}
	if len(images) == 0 {
		return "searched " + Plural(f.Images, "image") + "; 0 without an SBOM"
	}
	return fmt.Sprintf("searched %s; %d without an SBOM, which may have the package too:%s", Plural(f.Images, "image"), len(images), strings.Join(lines, ""))
}
