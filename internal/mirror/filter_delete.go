package mirror

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/Masterminds/semver/v3"
	"github.com/opencontainers/go-digest"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/reference"
)

// ForDelete is Apply for a command that deletes: in doubt, it leaves a tag out. Targets holds
// what each tag points to. Newest does not count. In a bundle, the filters see the tag without its repository.
func (f Filter) ForDelete(targets map[string]digest.Digest) (chosen []string) {
	aliases := map[digest.Digest][]string{}
	for name, d := range targets {
		if d != "" {
			aliases[d] = append(aliases[d], strings.TrimSuffix(tagIn(name), f.Suffix))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(targets)) {
		isIncluded := len(f.Include) == 0 || matchesName(name, f.Include...)
		bare, hasFlavour := strings.CutSuffix(tagIn(name), f.Suffix)
		isInRange := f.Semver == nil || isSurelyInRange(f.Semver, bare, aliases[targets[name]])
		if isIncluded && hasFlavour && isInRange && !matchesName(name, f.Exclude...) {
			chosen = append(chosen, name)
		}
	}
	return chosen
}

func tagIn(name string) string {
	_, tag := reference.SplitEntryName(name)
	return tag
}

func matchesName(name string, patterns ...*regexp.Regexp) bool {
	return slices.ContainsFunc(patterns, func(p *regexp.Regexp) bool { return p.MatchString(name) || p.MatchString(tagIn(name)) })
}

var (
	versionNumbers = regexp.MustCompile(`^v?(\d+(?:\.\d+)*)`)
	namesAYear     = regexp.MustCompile(`(^|[^\d.])20\d\d(\D|$)`)
)

// numbersOf returns the numbers that a version starts with, and a dot after each.
func numbersOf(tag string) string {
	if match := versionNumbers.FindStringSubmatch(tag); match != nil {
		return match[1] + "."
	}
	return ""
}

// isSurelyInRange goes by nothing but the tag and the other tags of its image. So what
// counts as a version does not change when a delete has taken other tags away.
func isSurelyInRange(wanted *semver.Constraints, tag string, aliases []string) bool {
	v, ok := parseVersion(tag)
	if !ok || !wanted.Check(v.Version) {
		return false
	}
	numbers := numbersOf(tag)
	// A tag such as 3 or 3.20 floats, and stands for the longer version that it points to.
	longer := slices.DeleteFunc(slices.Clone(aliases), func(alias string) bool {
		return len(numbersOf(alias)) <= len(numbers) || !strings.HasPrefix(numbersOf(alias), numbers)
	})
	isFloating := strings.Count(numbers, ".") < 3
	if isFloating && len(longer) > 0 {
		return !slices.ContainsFunc(longer, func(alias string) bool { return !isSurelyInRange(wanted, alias, aliases) })
	}
	isVersion := v.sort() == release || v.sort() == dateWithDots && namesAYear.MatchString(wanted.String())
	if !isFloating || !isVersion {
		return isVersion
	}
	const highest = 1 << 40
	minor := v.Minor()
	if strings.Count(numbers, ".") == 1 {
		minor = highest
	}
	return wanted.Check(semver.New(v.Major(), minor, highest, v.Prerelease(), ""))
}

// CheckExcludes fails if a pattern, read as other tools read it, would protect one of the chosen tags. All holds every tag.
func (f Filter) CheckExcludes(all, chosen []string) error {
	firstMatch := func(pattern string, names []string) string {
		compiled, err := WholeTag(pattern)
		if i := slices.IndexFunc(names, func(name string) bool { return err == nil && matchesName(name, compiled) }); i >= 0 {
			return names[i]
		}
		return ""
	}
	for _, pattern := range f.Exclude {
		text := patternText(pattern)
		parts, ok := alternatives(text)
		if !ok {
			return fault.Usage.Errorf("--exclude '%.60s...' has over %d alternatives, too many to check for mistakes, so nothing is deleted; give it as several patterns", text, maxAlternatives)
		}
		// The whole pattern comes first, since the advice for it is the simpler.
		for _, part := range slices.Compact(append([]string{text}, parts...)) {
			protects := firstMatch(part, all) != ""
			if !protects && len(chosen) > 0 && hasDigest.MatchString(part) {
				return fault.Usage.Errorf("--exclude %s protects nothing, so nothing is deleted. It is a regular expression for a tag, and takes no digest", quoted(part))
			}
			for _, r := range otherReadings(part, protects) {
				tag := firstMatch(r.pattern, chosen)
				if tag == "" {
					continue
				}
				advice := fmt.Sprintf("write --exclude '%s'%s", r.pattern, r.otherwise)
				if part != text {
					advice = fmt.Sprintf("in place of its alternative %s, %s", quoted(part), advice)
				}
				return fault.Usage.Errorf("--exclude %s does not protect the tag %s, as it would %s, so nothing is deleted. It is a regular expression for the whole tag: %s",
					quoted(text), tag, r.how, advice)
			}
		}
	}
	return nil
}

// choice matches an innermost group with alternatives that is not repeated.
var choice = regexp.MustCompile(`\((?:\?:)?([^()?][^()]*\|[^()]*)\)([^*+?{]|$)`)

const maxAlternatives = 10_000

// alternatives spells out the choices of a pattern: ^(a|b-) has ^a and ^b-. It is not ok if they are too many.
func alternatives(text string) (parts []string, ok bool) {
	for queue := []string{text}; len(queue) > 0; queue = queue[1:] {
		if len(parts)+len(queue) > maxAlternatives {
			return nil, false
		}
		pattern := queue[0]
		at := choice.FindStringSubmatchIndex(pattern)
		if at == nil {
			parts = append(parts, strings.Split(pattern, "|")...)
			continue
		}
		for option := range strings.SplitSeq(pattern[at[2]:at[3]], "|") {
			queue = append(queue, pattern[:at[0]]+option+pattern[at[4]:])
		}
	}
	return slices.DeleteFunc(parts, func(part string) bool { return strings.Trim(part, "^$") == "" }), true
}

func quoted(text string) string {
	if strings.Contains(text, "'") {
		return `"` + text + `"`
	}
	return "'" + text + "'"
}

// reading is what a pattern means to another tool, as a regular expression for the whole tag.
type reading struct{ how, pattern, otherwise string }

var globSyntax = regexp.MustCompile(`^[\w.*?!\[\]-]*[*?!][\w.*?!\[\]-]*$`)

// dotInClass matches a pattern such as v[0-9.]*, whose author knows what the star repeats.
var dotInClass = regexp.MustCompile(`\[[^\]]*\.[^\]]*\]`)

var (
	// withName matches a pattern such as HOST/app:v1 or :v1, and captures what is meant for the tag.
	withName  = regexp.MustCompile(`^[^()[]*:([^:/]+)$`)
	hasDigest = regexp.MustCompile(`sha\d+:[0-9a-f]{7}`)
	plainWord = regexp.MustCompile(`^[A-Za-z]+$`)
)

const anyCase = "(?i)"

// otherReadings leaves out most readings for a pattern that protects a tag as it is. That
// of a glob still counts: v[0-9]* protects v1, and it was meant for v1.0.0 too.
func otherReadings(text string, protects bool) (readings []reading) {
	if bare := strings.Trim(text, "'\"`/‘’“”"); bare != text && !protects {
		readings = append(readings, reading{how: "without the marks around it", pattern: bare})
		return append(readings, otherReadings(bare, false)...)
	}
	if strings.Contains(text, `\|`) {
		return []reading{{how: "in grep", pattern: strings.NewReplacer(`\|`, "|", `\(`, "(", `\)`, ")").Replace(text)}}
	}
	if match := withName.FindStringSubmatch(text); match != nil && !protects {
		return append([]reading{{how: "without the repository", pattern: match[1]}}, otherReadings(match[1], false)...)
	}
	if rest, hasFlag := strings.CutPrefix(text, anyCase); hasFlag {
		for _, r := range otherReadings(rest, protects) {
			readings = append(readings, reading{how: r.how, pattern: anyCase + strings.TrimPrefix(r.pattern, anyCase)})
		}
		return readings
	}
	inner := text
	if !protects {
		inner = strings.TrimSuffix(strings.TrimPrefix(text, "^"), "$")
		readings = append(readings, reading{how: "in any letter case", pattern: anyCase + text})
	}
	if globSyntax.MatchString(inner) && !dotInClass.MatchString(inner) {
		glob := strings.NewReplacer(".", `\.`, "*", ".*", "?", ".", "[!", "[^").Replace(inner)
		readings = append(readings, reading{how: "as a glob", pattern: glob})
	}
	// A pattern that matches the empty text would be a prefix of every tag.
	if whole, err := WholeTag(text); protects || err == nil && whole.MatchString("") {
		return readings
	}
	core, hasStart := strings.CutPrefix(text, "^")
	core, hasEnd := strings.CutSuffix(core, "$")
	if strings.Contains(core, "|") {
		core = "(" + core + ")"
	}
	exact := fmt.Sprintf(", or '^%s$' if you mean just that", core)
	switch {
	case !hasEnd:
		readings = append(readings, reading{"as a prefix", core + ".*", exact})
	case !hasStart:
		readings = append(readings, reading{"as a suffix", ".*" + core, exact})
	}
	if !hasStart && !hasEnd && (strings.HasPrefix(core, "-") || strings.HasPrefix(core, `\.`)) { // no tag starts so
		readings = append(readings, reading{how: "as part of a tag", pattern: ".*" + core + ".*"})
	}
	if plainWord.MatchString(text) {
		readings = append(readings, reading{"as a word of a tag", ".*[-_.]" + text + "([-_.].*)?", exact})
	}
	return readings
}
