package display

import (
	"cmp"
	"fmt"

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
		if m.Group != "" {
			name = m.Group + ":" + name
		}
		if m.SourcePackage != "" {
			name += " (from " + m.SourcePackage + ")"
		}
		if m.Ancestor {
			name += " (ancestor of a fork)"
		}
		if other := m.OtherVersion(); other != "" && m.Uncertain {
			version += " or " + other
		}
		if m.Uncertain {
			version += " (uncertain)"
		}
		return []string{m.Reference, cmp.Or(m.Platform, "-"), oci.Short(m.Digest), name, version}
	})...))
}

// maxListed is how many images a notice names.
const maxListed = 10

// WithoutSBOM returns notices that name the first few images of which nothing is known, and then count them all.
func WithoutSBOM(f *inspect.Findings) []string {
	images := map[string]bool{}
	var lines []string
	for i, u := range f.WithoutSBOM {
		if images[u.Reference] = true; i < maxListed {
			lines = append(lines, u.String()+": "+u.Reason)
		}
	}
	count := fmt.Sprintf("searched %s; %d without an SBOM", Plural(f.Images, "image"), len(images))
	if len(images) > 0 {
		count += ", which may have the package too"
	}
	if len(f.WithoutSBOM) > maxListed {
		count += "; --format json lists them all"
	}
	return append(lines, count)
}
