package sbom

import (
	"cmp"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/package-url/packageurl-go"

	"github.com/affix-oci/affix/internal/fault"
)

// Query picks packages. In doubt it takes one, since a package that is missed reads as "not affected".
type Query struct {
	// Patterns are alternatives.
	Patterns []Pattern
	// Versions is nil for any version.
	Versions Range
}

// Pattern is a name, a glob or a package URL.
type Pattern struct {
	// part matches the name anywhere in a longer one.
	name, part *regexp.Regexp
	// text is the name in lower case, with the namespace of a package URL before it.
	text string
	// artifact is set if a name without wildcards comes with a group. It matches that name alone.
	artifact *regexp.Regexp
	// The rest is set for a package URL, as far as that has it.
	ecosystem string
	namespace *regexp.Regexp
	version   string
}

// ParsePattern reads a name, a glob or a package URL.
func ParsePattern(text string) (p Pattern, err error) {
	text = strings.TrimSpace(text)
	if !strings.HasPrefix(strings.ToLower(text), "pkg:") {
		if problem := mistakeIn(text); problem != "" {
			return p, fault.Usage.Errorf("%s", problem)
		}
		p.text = strings.ToLower(text)
		if _, name, hasGroup := strings.Cut(text, ":"); hasGroup {
			p.artifact = exactly(name)
		}
		return p.named(text)
	}
	url, err := packageurl.FromString(text)
	if err != nil {
		return p, fault.Usage.Errorf("it is not a package URL such as pkg:deb/debian/openssl: %w", err)
	}
	p.text, p.ecosystem, p.version = strings.ToLower(path.Join(url.Namespace, url.Name)), url.Type, url.Version
	if url.Namespace != "" {
		if p.namespace, err = glob(url.Namespace); err != nil {
			return p, err
		}
	}
	if url.Type == "maven" {
		p.artifact = exactly(url.Name)
	}
	return p.named(url.Name)
}

// exactly returns nil for a name with wildcards.
func exactly(name string) *regexp.Regexp {
	if name == "" || strings.ContainsAny(name, "*?[") {
		return nil
	}
	compiled, _ := glob(name) // only a bracket can be wrong
	return compiled
}

func (p Pattern) named(name string) (_ Pattern, err error) {
	if p.name, err = glob(name); err == nil {
		p.part, err = regexp.Compile("(?is)" + strings.TrimSuffix(strings.TrimPrefix(p.name.String(), globStart), "$"))
	}
	return p, err
}

var (
	versionAfterColon = regexp.MustCompile(`:v?\d+\.\d`)
	advisory          = regexp.MustCompile(`(?i)^(CVE-\d{4}-\d+|GHSA(-\w{4}){3})$`)
)

// mistakeIn says what is wrong with a name that would match nothing, and so pass for "not affected".
func mistakeIn(name string) string {
	switch {
	case name == "":
		return "it is empty"
	case strings.ContainsAny(name, ",|{\n\t"):
		return "repeat the flag for several packages"
	case strings.ContainsAny(name, "<>=") || strings.LastIndex(name, "@") > 0 || versionAfterColon.MatchString(name):
		return "give the version with --version"
	case strings.ContainsAny(name, `$\`) || strings.HasPrefix(name, "^"):
		return "it is a name or a glob such as 'libssl*', and no regular expression"
	case strings.ContainsAny(name, `'"`):
		return "it has quotes in it"
	case advisory.MatchString(name):
		return "it is an advisory; give the package and the versions that it names"
	}
	return ""
}

const globStart = "(?is)^"

var globPart = regexp.MustCompile(`\[[^\]]+\]|\.\*|.`)

// glob ignores case, and takes "-", "_" and "." for the same, as PyPI does. A star also matches a slash.
func glob(text string) (*regexp.Regexp, error) {
	compiled, err := regexp.Compile(globStart + globPart.ReplaceAllStringFunc(text, func(part string) string {
		switch part {
		case "*", ".*":
			return ".*"
		case "?":
			return "."
		case "-", "_", ".":
			return "[-_.]"
		}
		if strings.HasPrefix(part, "[") {
			return strings.Replace(part, "[!", "[^", 1)
		}
		return regexp.QuoteMeta(part)
	}) + "$")
	if err != nil {
		return nil, fault.Usage.Errorf("it is not a valid glob")
	}
	return compiled, nil
}

// Match is how a package fits a query.
type Match struct {
	Verdict Verdict
	// Source is set if only the source package fits, as openssl does for libssl3.
	Source string
}

// Wants reports whether a package may match.
func (q Query) Wants(p Package) bool { return q.Match(p).Verdict != No }

// Resembles reports whether a package has a name that the user may have meant, whatever its version and ecosystem.
func (q Query) Resembles(p Package) bool {
	return slices.ContainsFunc(q.Patterns, func(pattern Pattern) bool {
		// What was pasted may have more than the name, as libc6:amd64 has. A very short name is part of too many.
		return pattern.part.MatchString(p.Name) || len(p.Name) > 3 && strings.Contains(pattern.text, strings.ToLower(p.Name))
	})
}

// Match judges a package. If the SBOM gives it two versions and only one fits, the match is uncertain.
func (q Query) Match(p Package) Match {
	url := p.url()
	match := q.matchAs(p, url, p.fullVersion(url))
	if version := p.otherVersion(url); version != "" {
		if other := q.matchAs(p, url, version); (match.Verdict == No) != (other.Verdict == No) {
			return Match{Uncertain, cmp.Or(match.Source, other.Source)}
		}
	}
	return match
}

// matchAs judges a package at one version, and else the source package that it was built from.
func (q Query) matchAs(p Package, url packageurl.PackageURL, version string) Match {
	own := q.judge(url, namesOf(p, url), version)
	source, sourceVersion := p.sourcePackage(url)
	if own != No || source == "" {
		return Match{Verdict: own}
	}
	if verdict := q.judge(url, []string{source}, cmp.Or(sourceVersion, version)); verdict != No {
		return Match{verdict, source}
	}
	return Match{}
}

var majorSuffix = regexp.MustCompile(`/v\d+$`)

// namesOf returns what people call a package.
func namesOf(p Package, url packageurl.PackageURL) []string {
	names := []string{p.Name, url.Name}
	if url.Namespace != "" {
		names = append(names, url.Namespace+"/"+url.Name, url.Namespace+":"+url.Name)
	}
	if p.Group != "" {
		names = append(names, p.Group+"/"+p.Name, p.Group+":"+p.Name)
	}
	// Some tools put the group or the path into the name.
	short := majorSuffix.ReplaceAllString(p.Name, "")
	if url.Type == "" && strings.Count(short, ".") > 1 { // as in org.apache.log4j
		names = append(names, short[strings.LastIndex(short, ".")+1:])
	}
	return append(names, short, short[strings.LastIndexAny(short, ":/")+1:])
}

func (q Query) judge(url packageurl.PackageURL, names []string, version string) Verdict {
	verdict := No
	for _, pattern := range q.Patterns {
		verdict = max(verdict, pattern.judge(url, names, version))
	}
	if verdict == No || q.Versions == nil {
		return verdict
	}
	return min(verdict, q.Versions.contains(version, url.Type))
}

func (p Pattern) judge(url packageurl.PackageURL, names []string, version string) Verdict {
	verdict := p.judgeName(url, names)
	if verdict == No && p.mayMean(url, names) {
		verdict = Uncertain
	}
	if verdict == No || p.version == "" || p.version == version {
		return verdict
	}
	return min(verdict, fits(version, url.Type, []bound{{"=", p.version}}))
}

func (p Pattern) judgeName(url packageurl.PackageURL, names []string) Verdict {
	switch {
	case !matchesAny(p.name, names):
		return No
	case p.ecosystem == "":
	case url.Type == "" || url.Type == "generic" && p.ecosystem != url.Type: // nothing tells whether it is that package
		return Uncertain
	case url.Type != p.ecosystem, p.namespace != nil && url.Namespace != "" && !p.namespace.MatchString(url.Namespace):
		return No
	}
	return Yes
}

// mayMean is for a package that an SBOM names otherwise than an advisory does.
func (p Pattern) mayMean(url packageurl.PackageURL, names []string) bool {
	switch url.Type {
	case "maven", "": // scanners guess the group of a jar that has no POM in it
		return p.artifact != nil && matchesAny(p.artifact, names)
	case "golang": // an import path lies in a module, unless it only names a later major version
		rest, isInside := strings.CutPrefix(p.text, strings.ToLower(path.Join(url.Namespace, url.Name)))
		return isInside && strings.HasPrefix(majorSuffix.ReplaceAllString(rest, ""), "/")
	}
	return false
}

func matchesAny(pattern *regexp.Regexp, names []string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return name != "" && pattern.MatchString(name) })
}
