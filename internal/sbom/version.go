package sbom

import (
	"regexp"
	"strings"

	"github.com/git-pkgs/vers"

	"github.com/affix-oci/affix/internal/fault"
)

// Verdict says whether a package matches. Verdicts are ordered, so max joins alternatives and min joins conditions.
type Verdict int

// The verdicts.
const (
	No Verdict = iota
	Uncertain
	Yes
)

// Range is a set of versions: any of its alternatives, each of which needs all of its bounds.
type Range [][]bound

type bound struct{ operator, version string }

var (
	boundPattern = regexp.MustCompile(`^[\s,]*(<=|>=|==|!=|<|>|=|)\s*((?:v|go)?\d[\w.:+~^!-]*)([\s,]+|$)`)
	wildcard     = regexp.MustCompile(`(?i)\.x(\.|$)`)
	// span matches 5.6.0-5.6.1, which would pass for one version with a revision.
	span = regexp.MustCompile(`^\d+(\.\d+){2}-\d+(\.\d+){2}$`)
)

// ParseRange reads bounds such as ">=3.0, <3.0.7 || <1.1.1s".
func ParseRange(text string) (r Range, _ error) {
	for alternative := range strings.SplitSeq(text, "||") {
		var bounds []bound
		exact := 0
		for rest := alternative; len(bounds) == 0 || rest != ""; {
			match := boundPattern.FindStringSubmatch(rest)
			if match == nil || wildcard.MatchString(match[2]) || match[1] == "" && span.MatchString(match[2]) || strings.HasSuffix(match[2], ".") {
				return nil, fault.Usage.Errorf("write a version, or bounds such as '<3.0.7' or '>=2.0, <2.17.1'; join several ranges with ||")
			}
			b := bound{strings.Replace(match[1], "==", "=", 1), match[2]}
			if b.operator == "" || b.operator == "=" {
				b.operator, exact = "=", exact+1
			}
			bounds, rest = append(bounds, b), rest[len(match[0]):]
		}
		if exact > 0 && len(bounds) > 1 || isEmpty(bounds) {
			return nil, fault.Usage.Errorf("no version fits all of %q; join alternatives with ||", strings.TrimSpace(alternative))
		}
		r = append(r, bounds)
	}
	return r, nil
}

// isEmpty reports whether a lower bound is plainly above an upper one, as when two ranges are joined with a comma.
func isEmpty(bounds []bound) bool {
	for _, low := range bounds {
		for _, high := range bounds {
			if order, ok := compareNumbers(low.version, high.version); ok && order > 0 && low.operator[0] == '>' && high.operator[0] == '<' {
				return true
			}
		}
	}
	return false
}

// contains judges a version by the rules of an ecosystem, which is the type of a package URL.
func (r Range) contains(version, ecosystem string) Verdict {
	verdict := No
	for _, bounds := range r {
		verdict = max(verdict, fits(version, ecosystem, bounds))
	}
	return verdict
}

// fits reads a version in two ways where a distribution has added to it and a bound has not: as it is, and
// as the upstream version. Advisories give either, and only a version that fits in neither way is no match.
func fits(version, ecosystem string, bounds []bound) Verdict {
	whole, upstream, dropsEpoch := Yes, Yes, false
	for _, b := range bounds {
		version := version
		if (ecosystem == "deb" || ecosystem == "rpm") && preRelease.MatchString(b.version) {
			version, b.version = preRelease.ReplaceAllString(version, "$1~$2"), preRelease.ReplaceAllString(b.version, "$1~$2")
		}
		bare := asUpstream(version, b.version, ecosystem)
		whole, upstream = min(whole, b.admits(version, ecosystem)), min(upstream, b.admits(bare, ecosystem))
		dropsEpoch = dropsEpoch || epoch.MatchString(version) && !epoch.MatchString(bare)
	}
	if whole == upstream || upstream == Yes && !dropsEpoch {
		return upstream
	}
	return Uncertain
}

var (
	epoch = regexp.MustCompile(`^\d+[:!]`)
	// preRelease matches 2.0-beta9. A distribution writes that with a tilde, and takes what follows a hyphen for a revision.
	preRelease = regexp.MustCompile(`^([\d:.]+)-(alpha|beta|rc|pre)`)
	// rebuild matches what a distribution puts after the revision.
	rebuild = regexp.MustCompile(`(\+b\d+|\.(el|fc|amzn)\d[\w.]*)$`)
	// additions match what each ecosystem puts after the upstream version.
	additions = map[string]*regexp.Regexp{
		"deb":   regexp.MustCompile(`([+.~](dfsg|ds|git\d|deb\d|b\d|nmu)[^-]*)?(-[^-]*)?$`),
		"rpm":   regexp.MustCompile(`-[^-]*$`),
		"alpm":  regexp.MustCompile(`-[^-]*$`),
		"apk":   regexp.MustCompile(`-r\d+$`),
		"maven": regexp.MustCompile(`[-.](jre\d*|jdk\d*|android|redhat-\d+|v\d{8})$`),
		"pypi":  regexp.MustCompile(`\+.*$`),
	}
)

// asUpstream takes from a version the epoch and the revision, unless the bound has one too.
func asUpstream(version, bound, ecosystem string) string {
	addition := additions[ecosystem]
	if addition == nil {
		return version
	}
	if !epoch.MatchString(bound) {
		version = epoch.ReplaceAllString(version, "")
	}
	// Debian goes back to an older version so: 5.6.1+really5.4.5.
	if _, really, goesBack := strings.Cut(version, "really"); goesBack && !strings.Contains(bound, "really") {
		version = strings.TrimLeft(really, ".-+")
	}
	if addition.FindString(bound) == "" {
		version = addition.ReplaceAllString(version, "")
	}
	if rebuild.FindString(bound) == "" {
		version = rebuild.ReplaceAllString(version, "")
	}
	return version
}

func (b bound) admits(version, ecosystem string) Verdict {
	order, ok := compare(version, b.version, ecosystem)
	switch {
	case !ok || countDifferently(version, b.version) || isFileVersion(version, b.version, ecosystem):
		return Uncertain
	case b.operator == "!=" && order != 0, b.operator != "!=" && strings.Contains(b.operator, string("<=>"[order+1])):
		return Yes
	case (b.operator == "=" || b.operator == "<=") && isInSeries(version, b.version):
		return Uncertain
	case order < 0 && placeholder.MatchString(version) && !placeholder.MatchString(b.version):
		return Uncertain
	}
	return No
}

var (
	// placeholder matches what a build writes when it does not know its release.
	placeholder = regexp.MustCompile(`^v?0\.0\.0([-+.]|$)`)
	furtherPart = regexp.MustCompile(`^(\.\d|[a-z]|_(p|git)\d)`)
)

var date = regexp.MustCompile(`^v?(19|20)\d\d[01]\d[0-3]\d`)

// countDifferently reports whether the order of a version and a bound says nothing about which came first.
// Projects have gone from dates to numbers, and from numbers to dates.
func countDifferently(version, bound string) bool {
	return date.MatchString(version) != date.MatchString(bound)
}

var (
	fourParts = regexp.MustCompile(`^v?\d+(\.\d+){3}`)
	// unlikeRelease matches four parts with a build number or a year among the first three, or with only zeros after the first two.
	unlikeRelease = regexp.MustCompile(`^\d+\.(\d{3,}\.\d+\.\d+|\d+\.\d{2,}\.\d+|\d+\.0\.0\b)`)
)

// isFileVersion tells the version of a .NET library file where it leaves open on which side of a bound the release is.
// The files of release 6.0.22 have 6.0.2223.42425, so only the major version holds. Before .NET 5, that was 4 in all releases.
func isFileVersion(version, bound, ecosystem string) bool {
	mayBeDotNet := ecosystem == "nuget" || ecosystem == "dotnet" || ecosystem == ""
	if !mayBeDotNet || !unlikeRelease.MatchString(version) || fourParts.MatchString(bound) {
		return false
	}
	major, _, _ := strings.Cut(version, ".")
	boundMajor, _, _ := strings.Cut(withoutPrefix(bound), ".")
	return major == boundMajor || major == "4"
}

// isInSeries reports whether a version goes on where a bound ends. Advisories write 4.17 for 4.17.20 too, and 1.1.1 for 1.1.1n.
func isInSeries(version, series string) bool {
	series = withoutPrefix(series)
	rest, goesOn := strings.CutPrefix(withoutPrefix(version), series)
	return goesOn && isNumbers(series) && furtherPart.MatchString(rest)
}

// withoutPrefix takes off the v or go that only some tools write.
func withoutPrefix(version string) string { return versionStart.ReplaceAllString(version, "$1") }

func isNumbers(version string) bool { return numbers.FindString(version) == version }

// schemes gives the rules of each ecosystem that has known ones.
var schemes = map[string]string{
	"deb": "deb", "rpm": "rpm", "apk": "apk", "alpm": "alpm", "maven": "maven", "pypi": "pypi", "gem": "gem", "nuget": "nuget", "composer": "composer",
	"npm": "semver", "golang": "semver", "cargo": "semver", "hex": "semver", "pub": "semver", "swift": "semver",
}

var (
	versionStart = regexp.MustCompile(`^(?:v|go)?(\d)`)
	commitHash   = regexp.MustCompile(`^\d*[a-f][0-9a-f]*$`)
	numbers      = regexp.MustCompile(`^\d+(\.\d+)+|^\d+$`)
)

// compare returns -1, 0 or 1. It is not ok if the two cannot be compared.
func compare(a, b, ecosystem string) (order int, ok bool) {
	isVersion := func(text string) bool {
		return versionStart.MatchString(text) && (len(text) < 7 || !commitHash.MatchString(text))
	}
	if !isVersion(a) || !isVersion(b) {
		return 0, false
	}
	if ecosystem == "cpan" {
		return comparePerl(a, b)
	}
	a, b = withoutPrefix(a), withoutPrefix(b)
	// To a distribution 3.0 is below 3.0.0, but upstream means the same by both.
	if isNumbers(a) && isNumbers(b) {
		return compareNumbers(a, b)
	}
	if scheme := schemes[ecosystem]; scheme != "" && vers.ValidWithScheme(a, scheme) && vers.ValidWithScheme(b, scheme) {
		return max(-1, min(1, vers.CompareWithScheme(a, b, scheme))), true
	}
	// Without rules, what follows the numbers may put a version before them or after.
	order, ok = compareNumbers(a, b)
	return order, ok && (order != 0 || numbers.ReplaceAllString(a, "") == numbers.ReplaceAllString(b, ""))
}

var decimal = regexp.MustCompile(`^(\d+)(?:\.([\d_]+))?([^.\d_].*)?$`)

// comparePerl takes 1.9 for a decimal, which is above 1.10. Against a version with more dots,
// people also write it for 1.9.0, so there both readings have to agree.
func comparePerl(a, b string) (order int, ok bool) {
	order, ok = compare(asDotted(a), asDotted(b), "")
	if decimal.MatchString(a) == decimal.MatchString(b) {
		return order, ok
	}
	asWritten, _ := compare(a, b, "")
	return order, ok && order == asWritten
}

// asDotted gives each three digits of a decimal a part of their own, as Perl does: 1.0203 is 1.020.300.
func asDotted(version string) string {
	match := decimal.FindStringSubmatch(version)
	if match == nil {
		return version
	}
	dotted := match[1]
	for digits := strings.ReplaceAll(match[2], "_", "") + "00"; len(digits) >= 3; digits = digits[3:] {
		dotted += "." + digits[:3]
	}
	return dotted + match[3]
}

// compareNumbers goes by the numbers that two versions start with.
func compareNumbers(a, b string) (order int, ok bool) {
	first, second := numbers.FindString(a), numbers.FindString(b)
	return max(-1, min(1, vers.CompareWithScheme(first, second, "maven"))), first != "" && second != ""
}
