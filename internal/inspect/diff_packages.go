package inspect

import (
	"cmp"
	"context"
	"slices"

	"github.com/affix-oci/affix/internal/parallel"
	"github.com/affix-oci/affix/internal/sbom"
)

// PackageEntry is a package that has come or gone.
type PackageEntry struct {
	sbom.Package
	Platforms []string `json:"platforms,omitempty"`
}

// PackageMove is a package whose version or build has changed.
type PackageMove struct {
	sbom.Change
	Platforms []string `json:"platforms,omitempty"`
}

// comparePackages compares the platforms that have an SBOM on both sides.
func (d *Difference) comparePackages(ctx context.Context, a, b *compared, pairs []pair) {
	// Each side has a reader of its own, since a copy may have lost a file that both list.
	var readers [2]sbomReader
	sides := [2]*compared{a, b}
	if a.isIndex() && b.isIndex() {
		pairs = append([]pair{{{Node: a.root}, {Node: b.root}}}, pairs...)
	}
	lists := parallel.Try(parallel.Indexes(2*len(pairs)), func(i int) (packageList, error) {
		return readers[i%2].nearest(ctx, sides[i%2].image, pairs[i/2][i%2])
	})
	positions := map[[4]string]int{}
	for i, p := range pairs {
		both, isIndex := lists[2*i:2*i+2], p[1].Node == b.root && b.isIndex()
		for side, list := range both {
			lack := Unknown{Place{sides[side].name, sides[side].desc.Digest, p[side].name()}, list.Value.lack, list.Err}
			if list.Err != nil {
				lack.Reason = "its SBOM cannot be read"
			}
			if list.Err != nil || list.Value.lack != "" && !isIndex {
				d.WithoutSBOM = append(d.WithoutSBOM, lack)
			}
		}
		if both[0].Err != nil || both[1].Err != nil {
			continue
		}
		before, after := both[0].Value, both[1].Value
		switch {
		case (before.lack == "") != (after.lack == ""):
			d.isLopsided = true
		case before.lack == "" || len(before.packages()) > 0 && len(after.packages()) > 0: // a library may list only itself
			d.PackagesCompared = true
			d.addPackages(before.packages(), after.packages(), p[1].name(), positions)
		}
	}
	for _, list := range [][]PackageEntry{d.Packages.Added, d.Packages.Removed} {
		slices.SortStableFunc(list, func(a, b PackageEntry) int { return cmp.Compare(a.Name, b.Name) })
	}
	slices.SortStableFunc(d.Packages.Changed, func(a, b PackageMove) int { return cmp.Compare(a.Name, b.Name) })
}

// addPackages joins what differs alike in several platforms.
func (d *Difference) addPackages(before, after []sbom.Package, platform string, positions map[[4]string]int) {
	added, removed, changed := sbom.Compare(before, after)
	for _, p := range added {
		entry := place(&d.Packages.Added, positions, [4]string{"added", p.Name, p.Version, p.Identity() + " " + p.Group}, PackageEntry{Package: p})
		entry.Platforms = withPlatform(entry.Platforms, platform)
	}
	for _, p := range removed {
		entry := place(&d.Packages.Removed, positions, [4]string{"removed", p.Name, p.Version, p.Identity() + " " + p.Group}, PackageEntry{Package: p})
		entry.Platforms = withPlatform(entry.Platforms, platform)
	}
	for _, c := range changed {
		entry := place(&d.Packages.Changed, positions, [4]string{"changed", c.Name, c.From, c.To}, PackageMove{Change: c})
		entry.Platforms = withPlatform(entry.Platforms, platform)
	}
}
