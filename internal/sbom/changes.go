package sbom

import (
	"cmp"
	"maps"
	"slices"
	"strings"
)

// Change is a package of which the version differs.
type Change struct {
	Name string `json:"name"`
	From string `json:"from"`
	To   string `json:"to"`
	// PURL is that of the new version.
	PURL string `json:"purl"`
}

// Compare returns how the packages of one SBOM differ from those of an earlier one, which another tool may have written.
func Compare(before, after []Package) (added, removed []Package, changed []Change) {
	// Without a package URL on one side, the name is all that the two have in common.
	both, unidentified := [2][]Package{before, after}, map[string]bool{}
	for _, packages := range both {
		for _, p := range packages {
			if p.Identity() == "" {
				unidentified[strings.ToLower(p.Name)] = true
			}
		}
	}
	key := func(p Package) string {
		if name := strings.ToLower(p.Name); unidentified[name] {
			return name
		}
		return "pkg:" + p.Identity()
	}
	sides := map[string]*[2][]Package{}
	// Most packages are alike on both sides, and need no entry.
	for side, packages := range both {
		for _, p := range packages {
			if _, isAlike := slices.BinarySearchFunc(both[1-side], p, Package.compare); !isAlike {
				sides[key(p)] = &[2][]Package{}
			}
		}
	}
	for side, packages := range both {
		for _, p := range packages {
			if entry := sides[key(p)]; entry != nil {
				entry[side] = append(entry[side], p)
			}
		}
	}
	for _, k := range slices.Sorted(maps.Keys(sides)) {
		gone, come := onlyIn(sides[k][0], sides[k][1]), onlyIn(sides[k][1], sides[k][0])
		pairs := min(len(gone), len(come))
		for i := range pairs {
			changed = append(changed, Change{come[i].Name, gone[i].fullVersion(gone[i].url()), come[i].fullVersion(come[i].url()), come[i].PURL})
		}
		removed, added = append(removed, gone[pairs:]...), append(added, come[pairs:]...)
	}
	slices.SortStableFunc(changed, func(a, b Change) int { return cmp.Compare(a.Name, b.Name) })
	return Tidy(added), Tidy(removed), changed
}

// onlyIn returns one package for each version that the others lack, from the lowest up.
func onlyIn(packages, others []Package) (only []Package) {
	seen := map[string]bool{}
	for _, p := range others {
		seen[p.plainVersion()] = true
	}
	for _, p := range packages {
		if !seen[p.plainVersion()] {
			seen[p.plainVersion()], only = true, append(only, p)
		}
	}
	slices.SortStableFunc(only, func(a, b Package) int {
		order, _ := compare(a.Version, b.Version, a.url().Type)
		return order
	})
	return only
}

func (p Package) plainVersion() string { return plain(p.fullVersion(p.url())) }
