package mirror

import (
	"cmp"
	"regexp"
	"slices"
	"strings"

	"github.com/Masterminds/semver/v3"

	"github.com/affix-oci/affix/internal/reference"
)

// version is a tag that reads as a version.
type version struct {
	*semver.Version
	tag string
	// revision holds the numbers after the third, as in 24.1.5.6.
	revision string
}

var (
	longVersion = regexp.MustCompile(`^(v?\d+\.\d+\.\d+)((?:\.\d+)+)(.*)$`)
	// 20240105, 20240105.1, 202401051230 and 2024-01-05.
	dateStamp = regexp.MustCompile(`^v?(19|20)\d\d(-\d\d-\d\d|[01]\d[0-3]\d(\d{4}|\d{6})?)(\D|$)`)
	// 2024.01.05 may be a date stamp or a calendar version.
	dottedDate = regexp.MustCompile(`^20\d\d\.\d\d\.\d\d(\D|$)`)
	bareNumber = regexp.MustCompile(`^\d+([-_]|$)`)
)

func parseVersion(tag string) (v *version, ok bool) {
	v = &version{tag: tag}
	text := tag
	if match := longVersion.FindStringSubmatch(tag); match != nil {
		text, v.revision = match[1]+match[3], match[2]
	}
	// A tag cannot hold a plus, so Helm writes an underscore.
	parsed, err := semver.NewVersion(strings.Replace(text, "_", "+", 1))
	v.Version = parsed
	return v, err == nil
}

// versionSort tells releases from what only reads as a version. The more likely sorts come first.
type versionSort int

const (
	release versionSort = iota
	dateWithDots
	number
	date
	serial
)

func (v *version) sort() versionSort {
	switch {
	case dateStamp.MatchString(v.tag):
		return date
	case v.Major() >= 100_000:
		return serial
	case dottedDate.MatchString(v.tag):
		return dateWithDots
	case bareNumber.MatchString(v.tag), v.Major() >= 1000 && !v.startsWithYear():
		return number
	}
	return release
}

// versionsOf reads the tags that are versions. Build numbers, dates and commit hashes
// would outrank every release, so they count only in a repository that has nothing better.
func versionsOf(tags []string) map[string]*version {
	var bySort [serial + 1][]*version
	for _, tag := range tags {
		if v, ok := parseVersion(tag); ok {
			bySort[v.sort()] = append(bySort[v.sort()], v)
		}
	}
	if slices.ContainsFunc(bySort[release], (*version).startsWithYear) {
		bySort[release] = append(bySort[release], bySort[dateWithDots]...)
	}
	bySort[release] = append(bySort[release], majorVersions(bySort[number], bySort[release])...)

	byTag := map[string]*version{}
	for _, best := range bySort {
		for _, v := range best {
			byTag[v.tag] = v
		}
		if len(byTag) > 0 {
			break
		}
	}
	return byTag
}

func (v *version) startsWithYear() bool { return 2000 <= v.Major() && v.Major() < 2100 }

// majorsAhead is how far a tag such as 25-ea can be ahead of the highest full version.
const majorsAhead = 10

// majorVersions picks the numbers that stand for a major version, as 22 does for 22.1.0.
// If one is far beyond the releases, the repository has build numbers, and then
// only a number that starts a release is taken.
func majorVersions(numbers, releases []*version) []*version {
	majors, highest := map[uint64]bool{}, uint64(0)
	for _, v := range releases {
		majors[v.Major()], highest = true, max(highest, v.Major())
	}
	isFar := func(v *version) bool { return v.Major() > highest+majorsAhead }
	if len(releases) > 0 && !slices.ContainsFunc(numbers, isFar) {
		return numbers
	}
	return slices.DeleteFunc(slices.Clone(numbers), func(v *version) bool { return !majors[v.Major()] })
}

// compare orders versions as semver does, except that rc10 comes after rc9, and build
// metadata breaks a tie. Of 1.2 and 1.2.0, the longer is higher, as it is less likely to move.
func (v *version) compare(other *version) int {
	isRelease := func(v *version) int { return 1 - min(1, len(v.Prerelease())) }
	return cmp.Or(
		cmp.Compare(v.Major(), other.Major()), cmp.Compare(v.Minor(), other.Minor()), cmp.Compare(v.Patch(), other.Patch()),
		reference.CompareTags(v.revision, other.revision),
		cmp.Compare(isRelease(v), isRelease(other)),
		reference.CompareTags(v.Prerelease(), other.Prerelease()),
		reference.CompareTags(v.Metadata(), other.Metadata()),
		cmp.Compare(len(v.tag), len(other.tag)),
		cmp.Compare(other.tag, v.tag),
	)
}
