package sbom

import (
	"cmp"
	"maps"
	"slices"
	"strings"
)

// Change is a package of which the version or the build differs.
type Change struct {
	Name string `json:"name"`
	From string `json:"from"`
	To   string `json:"to"`
	// PURL is that of the new version.
	PURL string `json:"purl"`
	// FromPURL is set if the version is the same, so that only the package URLs show the change.
	FromPURL string `json:"fromPurl,omitempty"`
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
		for _, builds := range byPackage(*sides[k]) {
			gone, come := onlyIn(builds[0], builds[1]), onlyIn(builds[1], builds[0])
			pairs := min(len(gone), len(come))
			for i := range pairs {
				changed = append(changed, changeOf(gone[i], come[i]))
			}
			removed, added = append(removed, gone[pairs:]...), append(added, come[pairs:]...)
		}
	}
	slices.SortStableFunc(changed, func(a, b Change) int { return cmp.Compare(a.Name, b.Name) })
	return Tidy(added), Tidy(removed), changed
}

func changeOf(from, to Package) Change {
	c := Change{Name: to.Name, From: from.fullVersion(from.url()), To: to.fullVersion(to.url()), PURL: to.PURL}
	if plain(c.From) == plain(c.To) {
		c.FromPURL = from.PURL
	}
	return c
}

// build is a package with the traits by which it is compared.
type build struct {
	Package
	stated traits
}

// byPackage splits what has one name into the packages that it stands for, each with its builds on the two sides.
// A trait counts only if both sides state it, since tools and formats differ in what they leave out.
func byPackage(sides [2][]Package) (packages [][2][]build) {
	var builds [2][]build
	var isStated [2][traitCount]bool
	for side := range sides {
		for _, p := range sides[side] {
			b := build{p, p.traits()}
			for trait, value := range b.stated {
				isStated[side][trait] = isStated[side][trait] || value != ""
			}
			builds[side] = append(builds[side], b)
		}
	}
	positions := map[[firstBuildTrait]string]int{}
	for side := range builds {
		for _, b := range builds[side] {
			for trait := range b.stated {
				if isCompared := isStated[1-side][trait] || len(sides[1-side]) == 0; !isCompared {
					b.stated[trait] = ""
				}
			}
			key := [firstBuildTrait]string(b.stated[:firstBuildTrait])
			if _, known := positions[key]; !known {
				positions[key], packages = len(packages), append(packages, [2][]build{})
			}
			packages[positions[key]][side] = append(packages[positions[key]][side], b)
		}
	}
	return packages
}

// onlyIn returns one package for each version and build that the others lack, from the lowest up.
func onlyIn(builds, others []build) (only []Package) {
	type key struct {
		version string
		stated  traits
	}
	seen := map[key]bool{}
	for _, b := range others {
		seen[key{b.plainVersion(), b.stated}] = true
	}
	for _, b := range builds {
		if k := (key{b.plainVersion(), b.stated}); !seen[k] {
			seen[k], only = true, append(only, b.Package)
		}
	}
	slices.SortStableFunc(only, func(a, b Package) int {
		order, _ := compare(a.Version, b.Version, a.url().Type)
		return order
	})
	return only
}

func (p Package) plainVersion() string { return plain(p.fullVersion(p.url())) }
