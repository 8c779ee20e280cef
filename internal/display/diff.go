package display

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/affix-oci/affix/internal/inspect"
	"github.com/affix-oci/affix/internal/oci"
	"github.com/affix-oci/affix/internal/reference"
)

// Compared is the result of diff as JSON shows it.
type Compared struct {
	From    Content `json:"from"`
	To      Content `json:"to"`
	Differs bool    `json:"differs"`
	*inspect.Difference
}

// DescribeDifference returns the JSON result of diff.
func DescribeDifference(from, to reference.Reference, d *inspect.Difference) Compared {
	return Compared{Describe(from, d.From), Describe(to, d.To), d.Differs(), d}
}

// Difference writes the result of diff. A line starts with + for what has come, - for what has gone, and ~ for what has changed.
func (c *Console) Difference(from, to reference.Reference, d *inspect.Difference) {
	c.Table([][]string{{"From", from.String(), oci.Short(d.From.Digest)}, {"To", to.String(), oci.Short(d.To.Digest)}})
	// Platforms are named only for what does not differ in all of them.
	only := func(platforms []string) string {
		if len(platforms) == 0 || len(platforms) >= d.Pairs {
			return ""
		}
		return "(" + strings.Join(platforms, ", ") + ")"
	}
	name := func(text string) []string { return []string{text} }
	c.section("Platforms", marked(d.Platforms, name, name))
	if l := d.Layers; d.From.Digest != d.To.Digest {
		c.section("Layers", [][]string{{fmt.Sprintf("%d shared (%s), %d new (%s to pull), %d removed", l.Shared, Size(l.SharedBytes), l.New, Size(l.BytesToPull), l.Removed)}})
	}
	c.section("Config", marked(d.Config,
		func(e inspect.Entry) []string { return []string{e.Name, e.From + e.To, only(e.Platforms)} },
		func(e inspect.Entry) []string { return []string{e.Name, fromTo(e.From, e.To, `""`), only(e.Platforms)} }))
	file := func(e inspect.Entry) []string { return []string{e.Name, only(e.Platforms)} }
	c.section("Files", marked(d.Files, file, file))
	kind := func(k inspect.KindChange) []string { return []string{k.Kind, k.Platform} }
	c.section("Attachments", marked(d.Attachments, kind, kind))
	packages, counts := d.Packages, map[[2]string]int{}
	for _, p := range slices.Concat(packages.Added, packages.Removed) {
		counts[[2]string{p.Name, p.Version}]++
	}
	c.section(fmt.Sprintf("Packages: %d added, %d removed, %d changed", len(packages.Added), len(packages.Removed), len(packages.Changed)), marked(packages,
		func(p inspect.PackageEntry) []string {
			if p.Group != "" {
				p.Name = p.Group + ":" + p.Name
			} else if counts[[2]string{p.Name, p.Version}] > 1 { // only the package URL tells them apart
				p.Name = cmp.Or(p.PURL, p.Name)
			}
			return []string{p.Name, p.Version, only(p.Platforms)}
		},
		func(p inspect.PackageMove) []string {
			if p.FromPURL != "" {
				p.From, p.To = p.FromPURL, p.PURL
			}
			return []string{p.Name, fromTo(p.From, p.To, "unknown"), only(p.Platforms)}
		}))
	switch {
	case !d.PackagesCompared && d.Pairs == 0:
		c.Lines([]string{"", "Packages: not compared, since the two have no platform in common"})
	case !d.PackagesCompared:
		c.Lines([]string{"", "Packages: not compared, since that takes an SBOM on both sides"})
	case packages.Count() == 0 && len(d.WithoutSBOM) > 0:
		c.Lines([]string{"", "Packages: the same in the platforms that have an SBOM on both sides"})
	case packages.Count() == 0:
		c.Lines([]string{"", "Packages: the same"})
	}
	if !d.Differs() && d.Err() == nil {
		c.Lines([]string{"", "The two do not differ"})
	}
}

func fromTo(from, to, empty string) string { return cmp.Or(from, empty) + " -> " + cmp.Or(to, empty) }

func marked[T, C any](changes inspect.Changes[T, C], row func(T) []string, changedRow func(C) []string) [][]string {
	mark := func(sign string, rows [][]string) [][]string {
		for _, row := range rows {
			row[0] = sign + " " + row[0]
		}
		return rows
	}
	return slices.Concat(mark("+", rowsOf(changes.Added, row)), mark("-", rowsOf(changes.Removed, row)), mark("~", rowsOf(changes.Changed, changedRow)))
}
